"""What `solve` promises for every method."""

import math

import clarabel
import numpy as np
import pytest
import scs
import torch
from helpers import CASES, FIELDS, assert_honest, close, draw, python, seeded
from hypothesis import given
from hypothesis import strategies as st

import wpcn_torch as wpcn

# Some of these channels are normalised, and have no path loss.
pytestmark = pytest.mark.filterwarnings("ignore:a downlink power gain is over 1")
every_method = pytest.mark.parametrize("method", wpcn.METHODS)


def channels_for(method, samples):
    return draw(samples, 4, 3, distance_range=(1, 3))[0]


@every_method
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64, torch.float64, torch.float32])
def test_shapes_and_dtypes(method, dtype):
    h = channels_for(method, 2).reshape(2, 1, -1, 3)
    h = (h if dtype.is_complex else h.abs()).to(dtype)
    antennas = h.shape[-2]
    system = wpcn.System(power=torch.tensor([1.0, 2.0, 3.0]), circuit_energy=[0, 1e-9, 0])
    found = wpcn.solve(
        h, system=system, method=method, tau=0.5 if method == "alternating" else None
    )
    tails = {
        "covariance": (antennas, antennas),
        "beams": (antennas, min(antennas, 3)),
        "receivers": (antennas, 3),
    }
    for name in (*FIELDS, "upper_bound"):
        tail = () if name in ("rate", "tau", "upper_bound") else tails.get(name, (3,))
        assert getattr(found, name).shape == (2, 3, *tail)
        assert getattr(found, name).dtype == (
            dtype.to_complex() if name in tails else dtype.to_real()
        )
    assert found.ok.all()
    proves = method in ("optimal", "tdma", "noma") or method.startswith("local-")
    assert found.upper_bound.isinf().all() != proves
    tol = 1e-9 if dtype.to_real() == torch.float64 else 1e-4
    assert_honest(found, h, tol=tol)
    close(found.beams @ found.beams.mH, found.covariance, 0, tol)
    close(found.receivers.norm(dim=-2), 1, tol)
    assert (found.beams.norm(dim=-2).diff() <= 0).all()


@every_method
def test_an_empty_batch(method):
    assert wpcn.solve(channels_for(method, 0), method=method).powers.shape == (0, 3)


def test_numpy_arrays_of_any_layout():
    h = wpcn.paper_channel().numpy()
    frozen = h.copy()
    frozen.flags.writeable = False
    for array in (
        h[::-1],
        np.asfortranarray(h),
        h.astype(">c16"),
        frozen,
        h[None][::-1],
        h.tolist(),
    ):
        close(wpcn.solve(array).rate, CASES["paper"].rates["optimal"], 1e-9)


@every_method
@pytest.mark.parametrize("tau", [None, 0.6])
def test_unservable_samples_spare_the_rest(method, tau):
    h = channels_for(method, 3)
    h[0, :, 1] = 0
    h.requires_grad_()
    circuit = torch.tensor([[0], [0], [1.0]], dtype=torch.float64, requires_grad=True)
    found = wpcn.solve(h, system=wpcn.System(circuit_energy=circuit), method=method, tau=tau)
    assert found.status_names() == ["zero_channel", "ok", "energy_shortfall"]
    assert found.rate[[0, 2]].tolist() == [0, 0]
    assert_honest(found, h)
    found.rate.sum().backward()
    assert not h.grad[[0, 2]].any()
    assert not circuit.grad[[0, 2]].any()
    healthy = channels_for(method, 3).requires_grad_()
    expected = wpcn.solve(healthy, method=method, tau=tau).rate[1]
    close(found.rate[1], expected, 1e-6)
    close(h.grad[1], torch.autograd.grad(expected, healthy)[0][1], 1e-3)


@pytest.mark.parametrize("method", ["zf-joint", "zf-separate", "zf-random"])
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_dependent_users_under_zero_forcing(method, dtype):
    h = channels_for(method, 2)
    h[0, :, 2] = 0.3j * h[0, :, 0] - h[0, :, 1]
    found = wpcn.solve(h.to(dtype), method=method)
    assert found.status_names() == ["dependent_users", "ok"]
    assert found.rate[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"h": torch.ones(4)}, "shape"),
        ({"h": torch.ones(4, 0)}, "needs an antenna and a user"),
        ({"h": torch.ones(1).expand(5000, 2)}, "past the limits"),
        ({"h": torch.ones(1).expand(2, 129)}, "past the limits"),
        ({"h": torch.tensor([[1, 1], [1, math.nan]])}, "NaN at sample 0, user 1"),
        ({"h": np.array([["a"]])}, "must hold numbers"),
        ({"g": torch.full((6, 4), math.inf)}, "g holds infinity"),
        ({"g": torch.ones(4, 6)}, "same users"),
        ({"tau": 0}, "between 0 and 1"),
        ({"tau": 1.0}, "between 0 and 1"),
        ({"tau": math.nan}, "between 0 and 1"),
        ({"h": torch.ones(2, 6, 4), "tau": torch.full((3,), 0.5)}, "do not broadcast"),
        ({"system": wpcn.System(circuit_energy=[0, 0])}, "for 4 users"),
        ({"system": {"power": 1}}, "wpcn.System"),
        ({"method": "mmse"}, "unknown method"),
        ({"method": "tdma", "channel_error": 0.1}, "score the answer .* with compare"),
        (
            {"method": "tdma", "system": wpcn.System(harvester="logistic:24mW,150,14mW")},
            "LogisticHarvester .* 'local-tdma'",
        ),
        (
            {"system": wpcn.System(objective="sum")},
            "the objective 'sum'; use the method 'local-sdma'",
        ),
        ({"h": torch.ones(2, 3), "method": "zf-joint"}, "as many antennas as users"),
        ({"method": "zf-separate", "tol": 1e-3}, "does not apply"),
        ({"method": "learned", "start": "equal"}, "does not apply"),
        ({"tol": 0}, "tol must"),
        ({"max_iterations": 0}, "max_iterations must"),
        ({"method": "alternating", "start": "random"}, "start must"),
    ],
)
def test_a_senseless_call_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        wpcn.solve(**{"h": wpcn.paper_channel()} | arguments)


def test_random_beams_follow_their_generator():
    first, again, other = (
        wpcn.solve(channels_for("", 5), method="zf-random", generator=seeded(s)).rate
        for s in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert (first != other).all()


@every_method
def test_no_global_state_is_touched(method):
    before = torch.get_rng_state(), torch.get_num_threads(), torch.get_default_dtype()
    wpcn.solve(channels_for(method, 2), method=method, tau=0.5)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (torch.get_num_threads(), torch.get_default_dtype()) == before[1:]


@pytest.mark.parametrize("method", [m for m in wpcn.METHODS if m != "alternating"])
def test_tensors_follow_the_input_not_the_default_device(method):
    h = channels_for(method, 50)
    expected = wpcn.solve(h, method=method).rate
    with torch.device("meta"):
        assert torch.equal(wpcn.solve(h, method=method).rate, expected)


@pytest.mark.parametrize("method", ["optimal", "zf-joint", "zf-separate", "tdma", "learned"])
def test_single_precision_where_tau_is_within_its_rounding_of_1(method):
    h = 1e-4 * channels_for(method, 4)
    exact, single = (wpcn.solve(x, method=method) for x in (h, h.to(torch.complex64)))
    assert single.ok.all()
    assert (single.tau < 1).all()
    close(single.rate.double(), exact.rate, 1e-4)
    assert_honest(single, h.to(torch.complex64), tol=1e-4)


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 99), st.floats(-14, -3))
def test_the_optimum_has_the_problems_symmetries_and_beats_the_rest(
    antennas, users, seed, log_noise
):
    h, g = draw(4, antennas, users, seed, reciprocal=False)
    system = wpcn.System(noise=10**log_noise)
    best = wpcn.solve(h, g, system)
    assert best.ok.all()
    assert_honest(best, h, g)
    rotation = torch.linalg.qr(
        torch.randn(antennas, antennas, dtype=h.dtype, generator=seeded(seed))
    )[0]
    order = torch.randperm(users, generator=seeded(seed))
    close(
        wpcn.solve(1e3 * rotation @ h[..., order], 1e-3j * g[..., order], system).rate,
        best.rate,
        1e-6,
    )
    for method in ["learned"] + ["zf-joint", "zf-separate", "zf-random"] * (users <= antennas):
        other = wpcn.solve(h, g, system, method)
        assert_honest(other, h, g)
        assert (other.rate <= best.upper_bound).all()


@pytest.mark.parametrize("fault", ["fails", "returns a poor point"])
def test_a_failure_of_the_cone_solvers_shows_in_one_status(monkeypatch, fault):
    h, real_clarabel, real_scs = channels_for("", 3), clarabel.DefaultSolver, scs.solve
    expected = wpcn.solve(h, tau=0.5).rate
    # The third sample's programs are the only ones with a constant this large.
    h[2, :, 0] *= 1e6

    def fragile_clarabel(*given):
        if np.abs(given[3]).max() > 22:
            given[-1].max_iter = 2
        return real_clarabel(*given)

    def fragile_scs(data, cones, **options):
        if np.abs(data["b"]).max() <= 22:
            return real_scs(data, cones, **options)
        found = real_scs(data, cones, **options | {"max_iters": 2})
        found["info"]["status_val"] = scs.FAILED if fault == "fails" else scs.SOLVED
        return found

    monkeypatch.setattr(clarabel, "DefaultSolver", fragile_clarabel)
    monkeypatch.setattr(scs, "solve", fragile_scs)
    found = wpcn.solve(h, method="alternating", tau=0.5)
    assert found.status_names() == ["ok", "ok", "solver_failed"]
    close(found.rate[:2], expected[:2], 1e-6)
    assert_honest(found, h)


def test_solving_loads_no_heavy_library():
    code = (
        "import sys, wpcn_torch as w; assert 'torch' not in sys.modules\n"
        "[w.solve(w.paper_channel(), method=m) for m in ('optimal', 'zf-joint', 'learned')]\n"
        "print({'lightning', 'cvxpy', 'matplotlib'} & set(sys.modules))"
    )
    assert python("-c", code).stdout.strip() == "set()"


@pytest.fixture
def no_covariance(monkeypatch):
    def refuse(solution, name):
        assert name != "covariance"
        raise AttributeError(name)

    monkeypatch.setattr(wpcn.Solution, "__getattr__", refuse)


def test_no_command_forms_the_covariance(cli, no_covariance):
    np.save("h.npy", draw(200, 8, 2)[0])
    small = ["--steps", 2, "--set", "validations=1", "--channels", "h.npy"]
    for words in (
        ["solve", "h.npy", "--out", "s.csv"],
        ["generate", "--channels", "h.npy", "--out", "data"],
        ["train", *small],
        ["eval", "--channels", "h.npy", "--samples", 4, "--methods", "learned"],
    ):
        assert cli(*words)[0] == 0
    with pytest.raises(AssertionError):
        cli("solve", "h.npy", "--out", "s.npz")


@pytest.mark.parametrize("method", ["optimal", "zf-separate", "learned"])
def test_nothing_grows_with_the_square_of_the_antennas(method):
    h = draw(8, 1024, 2)[0].requires_grad_()  # enough samples to outweigh LAPACK's one workspace
    with torch.profiler.profile(profile_memory=True) as profile:
        found = wpcn.solve(h, method=method)
        (found.powers.sum() + found.beams.abs().sum()).backward()
        assert wpcn.verify(found, h).violation.max() < 1e-9
    assert max(event.self_cpu_memory_usage for event in profile.events()) < 4 * h.nbytes


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_covariance_keeps_its_gradient_whoever_reads_it_first(mode):
    h = channels_for("", 2).requires_grad_()
    peeked, fresh = wpcn.solve(h), wpcn.solve(h)
    with mode():
        assert peeked.covariance is peeked.covariance
    expected = (fresh.beams @ fresh.beams.mH)[:, 0, 1].real.sum()
    (found,) = torch.autograd.grad(peeked.covariance[:, 0, 1].real.sum(), h)
    close(found, torch.autograd.grad(expected, h)[0], 1e-7, 1e-9)


@pytest.mark.parametrize("method", ["optimal", "tdma", "noma"])
@pytest.mark.parametrize("objective", ["min", "sum"])
def test_numpy_and_torch_rescore_alike(monkeypatch, method, objective):
    method = "zf-joint" if (method, objective) == ("optimal", "sum") else method
    system = wpcn.System(objective=objective, rate_weights=[2, 1, 1, 3], stored_energy=1e-6)
    h = draw(5, 10, 4)[0]
    small = wpcn.solve(h, None, system, method)
    monkeypatch.setattr("wpcn_torch.support._arrays._MOST_ENTRIES", 0)
    large = wpcn.solve(h, None, system, method)
    for name in FIELDS:
        assert getattr(small, name).is_contiguous()
        close(getattr(small, name), getattr(large, name), 1e-10, 1e-18)


def test_editing_a_result_spoils_no_later_call():
    h = wpcn.paper_channel()
    wpcn.score(h, tau=0.5, beams=h).tau.mul_(0.5)
    assert wpcn.score(h, tau=0.5, beams=h).tau == 0.5


def test_options_may_be_numpys_scalars():
    h = wpcn.paper_channel()
    found = wpcn.solve(h, max_iterations=np.int64(50), tol=np.float32(1e-5))
    assert torch.equal(found.rate, wpcn.solve(h, max_iterations=50, tol=1e-5).rate)
