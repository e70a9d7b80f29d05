"""The field's standard problems, repeated and complex equalities, and what `maximise` reports."""

import pickle

import pytest
import torch
from helpers import ROOT, close, draw, seeded

import wpcn_torch as wpcn

either_method = pytest.mark.parametrize("method", ["sqp", "ipopt"])


def rayleigh(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.complex128)


def least_power_by_duality(h, floor):
    """The virtual uplink's powers sum to the downlink's. Each round updates MMSE receivers."""
    powers = torch.ones(h.shape[::2], dtype=torch.float64)
    for _ in range(60):
        receivers = torch.linalg.solve(torch.eye(h.shape[1]) + (h * powers[:, None]) @ h.mH, h)
        gains = (receivers.mH @ h).abs().square() / receivers.abs().square().sum(1)[..., None]
        own = torch.diag_embed(gains.diagonal(0, 1, 2))
        needed = torch.linalg.solve(own / floor - (gains - own), torch.ones_like(powers))
        powers = needed.where((needed > 0).all(-1, True), 10 * powers)
    return powers.sum(-1)


def under_sinr_floors(h, floor, start):
    def function(beams):
        received = torch.view_as_real(h.mH @ beams).square().sum(-1)
        signal = received.diagonal(0, -2, -1)
        interference = received.sum(-1) - signal
        power = torch.view_as_real(beams).square().sum((-3, -2, -1))
        return -power, signal - floor * (interference + 1)

    found = wpcn.maximise(function, start)
    close(-found.value[found.converged], least_power_by_duality(h, floor)[found.converged], 1e-5)
    return found


@pytest.mark.parametrize("decibels", [0, 10, 20, 30])
def test_least_power_under_sinr_floors(decibels):
    h = rayleigh(128, 6, 4)
    assert under_sinr_floors(h, 10 ** (decibels / 10), h).converged.double().mean() >= 0.99


def test_a_start_far_too_large_ends_on_the_answer():
    h = rayleigh(32, 6, 4)
    assert under_sinr_floors(h, 10, 1e9 * h).converged.all()
    prices, start = rayleigh(32, 4).real.exp(), 1e9 * rayleigh(32, 4, seed=1).abs()
    found = wpcn.maximise(lambda x: (x.log() - prices * x).sum(-1), start)
    assert found.converged.all()
    close(found.point, 1 / prices, 1e-3)


@either_method
@pytest.mark.parametrize("elements", [2, 4, 8])
def test_a_surface_that_is_unitary_and_symmetric(method, elements):
    (into, out), identity = rayleigh(2, 4, elements, 1), torch.eye(elements).to(torch.complex128)

    def function(surface):
        gain = torch.view_as_real(out.mH @ surface @ into).square().sum((-3, -2, -1))
        return gain, {"unitary": surface.mH @ surface - identity, "symmetric": surface - surface.mT}

    options = {"equalities": ["unitary", "symmetric"], "method": method}
    found = wpcn.maximise(function, identity.expand(4, -1, -1), **options)
    assert found.converged.all()
    close(found.value, (into.norm(dim=(1, 2)) * out.norm(dim=(1, 2))).square(), 1e-5)
    assert found.multipliers["unitary"].shape == found.point.shape


@either_method
@pytest.mark.parametrize("turn", [1, 1j])
def test_a_part_of_a_complex_equality_that_is_only_rounding(method, turn):
    """xᴴQx is real, but for its last digits. The best gain is the top generalised eigenvalue."""
    aim, root = rayleigh(8, 4, 1), rayleigh(8, 4, 8, seed=1)
    metric = root @ root.mH

    def function(x):
        gain = torch.view_as_real(aim.mH @ x).square().sum((-3, -2, -1))
        return gain, {"norm": turn * (x.mH @ metric @ x - 1)}

    found = wpcn.maximise(function, aim, equalities=["norm"], method=method)
    assert found.converged.all()
    close(found.value, (aim.mH @ torch.linalg.solve(metric, aim)).real.flatten(), 1e-6)


@either_method
def test_a_part_of_a_complex_equality_that_is_flat_at_the_start_still_binds(method):
    def function(x):
        return x.sum() - x.square().sum() / 4, {"both": torch.complex(x[0] - 1, x[1] * x[2])}

    found = wpcn.maximise(function, torch.zeros(3).double(), equalities=["both"], method=method)
    assert (found.point[1] * found.point[2]).abs() < 1e-6
    assert found.value < 1.75 + 1e-6  # and 2.75 without the imaginary part


@either_method
def test_a_complex_equality_has_a_complex_multiplier(method):
    goal = torch.tensor(3 - 4j, dtype=torch.complex128, requires_grad=True)

    def function(z):
        return -z.real.square() - z.imag.square(), {"at": z - goal}

    options = {"equalities": ["at"], "method": method, "differentiable": "point"}
    found = wpcn.maximise(function, torch.ones_like(goal), **options)
    close(found.multipliers["at"], 2 * goal, 1e-6)
    close(torch.autograd.grad(found.point.imag, goal)[0], 1j, 1e-7)
    with pytest.raises(ValueError, match="named in equalities may be complex"):
        wpcn.maximise(function, torch.ones_like(goal))


@either_method
@pytest.mark.parametrize("gap", [0, 1])
def test_more_equalities_than_unknowns(method, gap, capfd):
    def function(x):
        same = torch.stack([x[0] - x[1], x[1] - x[0], 2 * x[0] - 2 * x[1] + gap])
        return -(x - torch.tensor([1, 3])).square().sum(), {"same": same + 0j * gap}

    def real(x):
        return function(x)[0], {"same": function(x)[1]["same"].real}

    for each in (function, real):
        start = torch.tensor([0.0, 1]).double()
        found = wpcn.maximise(each, start, equalities=["same"], method=method)
        assert found.status_names() == ["infeasible" if gap else "converged"]
        assert ("imply or contradict each other" in found.explain()) == bool(gap)
        if not gap:
            close(found.point, 2, 1e-4)
    assert "CasADi" not in "".join(capfd.readouterr())


@either_method
def test_a_search_that_cannot_begin_says_so(method):
    h, system = draw(3, distances=(5, 5, 5, 5))[0], wpcn.System(circuit_energy=1e-4)

    def rate(scale):
        return wpcn.solve(h * scale[:, None, None], None, system).rate

    start = torch.tensor([0.1, 0.1, 4.0], dtype=torch.float64)
    with pytest.warns(UserWarning, match=r"2 of 3 problem.* no_slope.*least_power") as said:
        found = wpcn.maximise(rate, start, bounds=(0.01, 5), method=method)
    assert [each.filename for each in said] == [__file__]
    assert found.status_names() == ["no_slope", "no_slope", "converged"]


@either_method
def test_each_problem_counts_its_own_calls(method):
    def valley(x):
        return 1 - 100 * (x[..., 1] - x[..., 0] ** 2) ** 2 - (1 - x[..., 0]) ** 2

    starts, running = torch.tensor([[1.01, 1.02], [-12, 1]]).double(), []

    def note(so_far):
        running.append([name == "stopped" for name in so_far.status_names()])

    found = wpcn.maximise(valley, starts, method=method, callback=note)
    assert found.calls.tolist() == (1 + torch.tensor(running).sum(0)).tolist()
    assert found.calls[0] < found.calls[1] == found.history.shape[-1]
    assert found.best().calls.shape == ()
    assert wpcn.maximise(valley, starts, method=method, max_iterations=3).calls.tolist() == [3, 3]


def test_a_maximum_of_the_last_release_has_calls():
    old = pickle.loads((ROOT / "tests/data/pickles_6/public_classes.pickle").read_bytes())
    assert old["maximum"].calls == len(old["maximum"].history)
