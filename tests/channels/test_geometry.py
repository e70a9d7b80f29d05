"""Channels from positions, against closed forms and a plain simulation."""

import math

import numpy as np
import pytest
import torch
from helpers import close, seeded

import wpcn_torch as wpcn

WAVELENGTH = 299_792_458 / 915e6
ARRAY = wpcn.antenna_array(4, WAVELENGTH / 2)
SURFACE = wpcn.antenna_array((2, 3), WAVELENGTH / 2, centre=(2, 1), facing="y")
USERS = torch.tensor([[2.0, 0.0, 0.0], [3.0, -0.5, 0.0]], dtype=torch.float64)


def gaussian(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=seeded(sum(shape)))


def links():
    pairs = (ARRAY, USERS), (ARRAY, SURFACE), (SURFACE, USERS)
    return [wpcn.channel_between(*pair, "915 MHz") for pair in pairs]


@pytest.mark.parametrize(("facing", "along", "across"), [("x", 1, 2), ("y", 0, 2), ("z", 0, 1)])
def test_a_rectangle_is_numbered_row_by_row(facing, along, across):
    points = wpcn.antenna_array((2, 3), 0.1, centre=(1, 2, 3), facing=facing)
    expected = np.tile([1.0, 2, 3], (6, 1))
    expected[:, along] += [-0.1, 0, 0.1] * 2
    expected[:, across] += [-0.05] * 3 + [0.05] * 3
    assert points.dtype == torch.float64
    close(points, expected, 1e-15)


@pytest.mark.parametrize("frequency", ["915 MHz", "0.915GHz", 915e6])
def test_friis(frequency):
    h = wpcn.channel_between([[0, 0]], [[3, 4], [0, 20]], frequency)
    distances = np.array([[5, 20]])
    close(
        h,
        WAVELENGTH / (4 * np.pi * distances) * np.exp(-2j * np.pi * distances / WAVELENGTH),
        1e-12,
    )


def test_far_away_it_is_the_scenarios_channel():
    angles, distance = torch.tensor([-50.0, 10, 35], dtype=torch.float64), 1e5
    users = distance * torch.stack([angles.deg2rad().cos(), -angles.deg2rad().sin()], -1)
    h = wpcn.channel_between(ARRAY, users, 915e6, path_loss_exponent=3, reference_gain="-30 dB")
    scenario = wpcn.Scenario(
        antennas=4, users=3, angles=angles.tolist(), distances=distance, rician_factor=math.inf
    )
    close(h / h[:1].sgn(), scenario.draw(1, seeded())[0][0], 1e-4)


def test_the_near_field_tells_two_users_in_one_direction_apart():
    array = wpcn.antenna_array(64, WAVELENGTH / 2)
    near, far = (
        torch.nn.functional.normalize(
            wpcn.channel_between(array, [[d, 0], [2 * d, 0]], 915e6), dim=0
        )
        for d in (4, 4000)
    )
    assert (near.mH @ near)[0, 1].abs() < 0.5 < 0.999 < (far.mH @ far)[0, 1].abs()


def test_fading_keeps_the_mean_power_and_the_rician_share():
    sight = wpcn.channel_between(ARRAY, USERS, 915e6)
    h = wpcn.channel_between(ARRAY, USERS, 915e6, rician_factor=3, scatter=gaussian(20_000, 4, 2))
    close(h.abs().square().mean(0), sight.abs().square(), 0.03)
    close(h.mean(0), 0.75**0.5 * sight, 0.03)
    draws = gaussian(4, 2)
    rayleigh = wpcn.channel_between(ARRAY, USERS, 915e6, rician_factor=0, scatter=draws)
    close(rayleigh, sight.abs() * draws, 1e-12)


def test_gradients_in_both_sets_of_positions_and_the_phases():
    def channel(centre, spacing, users, phases):
        array = wpcn.antenna_array(4, spacing, centre=centre)
        direct = wpcn.channel_between(array, users, 915e6, rician_factor=2, scatter=draws)
        hops = (wpcn.channel_between(*pair, 915e6) for pair in ((array, SURFACE), (SURFACE, users)))
        return 1e3 * wpcn.surface_channel(direct, *hops, phases)

    draws = gaussian(4, 2)
    inputs = USERS[:, :2] / 9, torch.tensor(0.2).double(), USERS.clone(), torch.arange(6.0).double()
    assert torch.autograd.gradcheck(channel, [value.requires_grad_() for value in inputs])
    mapped = torch.vmap(channel, (0, None, None, None))(*inputs)
    close(mapped, channel(*inputs), 1e-12)


def test_a_surface_against_a_plain_simulation():
    direct, into, out = (link.numpy() for link in links())
    phases = np.arange(6.0)
    g = wpcn.surface_channel(direct, into, out, phases)
    best = wpcn.solve(g)
    x = best.beams.numpy().conj()
    at_the_elements = into.T @ x
    y = direct.T @ x + out.T @ (np.exp(1j * phases)[:, None] * at_the_elements)
    harvested = 0.5 * float(best.tau) * (abs(y) ** 2).sum(-1)
    close(best.budgets * best.airtime, harvested, 1e-9)


def test_a_surface_gives_one_user_the_square_of_its_elements():
    def gain(elements):
        surface = wpcn.antenna_array(elements, WAVELENGTH / 2)
        into = wpcn.channel_between([[300, 100]], surface, 915e6)
        out = wpcn.channel_between(surface, [[200, -50]], 915e6)

        def power(phases):
            return wpcn.surface_channel(torch.zeros(1, 1), into, out, phases).abs().square().sum()

        return wpcn.maximise(power, torch.zeros(elements, dtype=torch.float64)).value

    close(gain(32) / gain(4), 64.0, 1e-3)


def test_batches_broadcast_and_no_diagonal_is_formed():
    many = 200_000  # whose square would not fit in memory
    phases = torch.zeros(3, 1, many)
    h = wpcn.surface_channel(torch.ones(5, 2, 1), torch.ones(2, many), torch.ones(many, 1), phases)
    assert h.shape == (3, 5, 2, 1)
    close(h, many + 1, 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wpcn.channel_between(ARRAY, ARRAY[2:], 915e6), "antenna 2 and user 0"),
        (lambda: wpcn.channel_between(ARRAY, USERS, 915e6, rician_factor=3), "needs scatter"),
        (lambda: wpcn.channel_between(ARRAY, USERS, 915e6, scatter=gaussian(4, 2)), "no effect"),
        (
            lambda: wpcn.channel_between(
                ARRAY, USERS, 915e6, rician_factor=1, scatter=gaussian(2, 4)
            ),
            r"\(..., 4, 2\)",
        ),
        (lambda: wpcn.channel_between(ARRAY.T, USERS, 915e6), "antennas must be real positions"),
        (lambda: wpcn.channel_between(ARRAY, [1.0, 2.0], 915e6), "users must be real positions"),
        (lambda: wpcn.channel_between(ARRAY, USERS * math.nan, 915e6), "NaN"),
        (
            lambda: wpcn.channel_between(ARRAY.expand(2, 4, 3), USERS.expand(3, 2, 3), 1e9),
            "broadcast",
        ),
        (lambda: wpcn.channel_between(ARRAY, USERS, 915), "in hertz"),
        (lambda: wpcn.channel_between(ARRAY, USERS, "915 MW"), "915 MHz"),
        (lambda: wpcn.channel_between(ARRAY, USERS, 1e9, reference_gain=-30), "-30 dB"),
        (lambda: wpcn.antenna_array(2.5, 0.1), "shape"),
        (lambda: wpcn.antenna_array(2, 0), "spacing"),
        (lambda: wpcn.antenna_array(2, 0.1, facing="north"), "facing"),
        (lambda: wpcn.surface_channel(*links(), torch.zeros(5)), r"phases \(5,\)"),
        (lambda: wpcn.surface_channel(*links(), gaussian(6)), "radians"),
        (lambda: wpcn.plot_power_map(gaussian(3, 1), ARRAY, USERS, 1e9), "3 rows for 4"),
        (lambda: wpcn.plot_power_map(gaussian(2, 4, 1), ARRAY, USERS, 1e9), "one sample"),
        (
            lambda: wpcn.plot_power_map(gaussian(4, 1), ARRAY, USERS, 1e9, surface=SURFACE),
            "together",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_map_shows_what_the_users_receive(tmp_path):
    direct, into, out = links()
    phases = torch.arange(6.0)
    best = wpcn.solve(wpcn.surface_channel(0.1 * direct, into, out, phases))
    figure = wpcn.plot_power_map(
        best.beams, ARRAY, USERS, "915 MHz", surface=SURFACE, phases=phases, direct_gain="-20 dB"
    )
    (image,) = figure.axes[0].images
    (left, right, bottom, top), dbm = image.get_extent(), image.get_array()
    watts = best.budgets * best.airtime / (0.5 * best.tau)
    for (x, y, _), expected in zip(USERS, 10 * watts.log10() + 30, strict=True):
        place = (y - bottom) / (top - bottom) * len(dbm), (x - left) / (right - left) * len(dbm[0])
        assert dbm[int(place[0]), int(place[1])] == pytest.approx(float(expected), abs=0.3)
    assert [text.get_text() for text in figure.legends[0].texts] == ["antennas", "surface", "users"]
    wpcn.save_figure(figure, tmp_path / "map.png")


@pytest.mark.parametrize("shape", [(), (1,), (2,), (3,), (5, 2)])
def test_a_tensor_among_coordinates_carries_its_gradient(shape):
    x = torch.full(shape, 3.0, dtype=torch.float64, requires_grad=True)
    array = wpcn.antenna_array(1, 0.164, centre=(x, 0, 4))
    h = wpcn.channel_between(array, [[0.0, 0.0], [2 * x, 0.0]], 1e9, reference_gain=1)
    assert h.shape == (*shape, 1, 2)
    gains = h.abs().square()  # both are 1 / (x² + 16)
    close(gains, 1 / 25, 1e-12)
    close(torch.autograd.grad(gains.sum(), x)[0], 2 * -6 / 25**2, 1e-12)


def test_a_tensor_among_a_systems_numbers_carries_its_gradient():
    listed, whole = torch.tensor(2.0).double().requires_grad_(), torch.ones(4).double()
    whole[0] = 2
    for weights in ([listed, 1, 1, 1], whole.requires_grad_()):
        wpcn.solve(wpcn.paper_channel(), None, wpcn.System(rate_weights=weights)).rate.backward()
    assert listed.grad == whole.grad[0] < 0


def test_a_list_of_tensors_alone_is_not_silently_transposed():
    with pytest.warns(UserWarning, match=r"\(x, y, 0\)"):
        wpcn.antenna_array(1, 0.1, centre=(torch.zeros(3), torch.ones(3)))
    with pytest.raises(ValueError, match=r"\(x, y, 0\)"):
        wpcn.antenna_array(1, 0.1, centre=(torch.zeros(5), torch.ones(5)))


def test_two_spacings_warn_and_the_advice_works():
    with pytest.warns(UserWarning, match=r"\[0, between_columns, between_rows\]"):
        assert wpcn.antenna_array((2, 4), (0.1, 0.2)).shape == (2, 8, 3)
    points = wpcn.antenna_array((2, 4), 1) * torch.tensor([0, 0.25, 0.5])
    assert (points[[1, 4]] - points[0]).tolist() == [[0, 0.25, 0], [0, 0, 0.5]]
    with pytest.raises(ValueError, match="facing must name an axis"):
        wpcn.antenna_array(4, 0.1, facing=[1, 0, 0])


def test_a_map_takes_one_beam_and_a_tensor_extent_and_receives_the_conjugate():
    array, user = wpcn.antenna_array(16, 0.164), [[2.0, 1.0]]
    g = wpcn.channel_between(array, user, "915 MHz")[:, 0]
    extent = torch.tensor([1.99, 2.01, 0.99, 1.01])
    figure = wpcn.plot_power_map(g / g.norm(), array, user, "915 MHz", extent=extent)
    centre = figure.axes[0].images[0].get_array()[200, 200]
    assert centre == pytest.approx(float(20 * g.norm().log10() + 30), abs=0.01)
    with pytest.raises(ValueError, match="extent must be"):
        wpcn.plot_power_map(g, array, user, "915 MHz", extent=extent[:3])


@pytest.mark.parametrize(
    "name",
    [
        *("solve", "score", "Solution", "least_power", "EnergyBeams", "Predictor"),
        *("SolverLayer", "UplinkLayer", "DownlinkLayer", "LabelledDataset"),
        *("surface_channel", "plot_power_map", "plot_solution"),
    ],
)
def test_the_help_of_whatever_has_beams_states_their_convention(name):
    assert "ᴴv" in getattr(wpcn, name).__doc__.replace(" ", "")
