"""`maximise` on problems whose answers are known."""

import cvxpy as cp
import pytest
import torch
from helpers import close, draw, seeded

import wpcn_torch as wpcn


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=seeded(seed), dtype=dtype)


def valley(x):
    return -(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def least_of_planes(unknowns, planes, problems=4):
    """A concave function with many kinks, and its maxima by CVXPY."""
    slopes, offsets = normal(problems, planes, unknowns), normal(problems, planes, seed=1)
    x, best = cp.Variable(unknowns), []
    for a, b in zip(slopes.numpy(), offsets.numpy(), strict=True):
        best.append(
            cp.Problem(cp.Maximize(cp.min(a @ x + b) - cp.sum_squares(x) / 2)).solve("CLARABEL")
        )
    return (
        lambda x: ((slopes @ x[..., None])[..., 0] + offsets).amin(-1) - (x * x).sum(-1) / 2,
        best,
    )


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_curved_valley(scale):
    found = wpcn.maximise(lambda x: scale * valley(x), 2 * normal(8, 2))
    assert found.converged.all()
    close(found.point, 1, 1e-5)
    assert (found.history.diff() >= 0).all()
    assert torch.equal(found.history[:, -1], found.value)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_kinks(scale):
    function, best = least_of_planes(12, 20)
    found = wpcn.maximise(lambda x: scale * function(x), normal(4, 12))
    assert found.converged.all()
    close(found.value / scale, best, 1e-6)


def test_a_start_on_a_kink():
    weights = torch.tensor([1.0, 10, 100], dtype=torch.float64)
    other = wpcn.maximise(lambda x: (weights * x).amin() - x.square().sum() / 2, 0 * weights)
    assert other.converged
    close(other.value, 0.5 / weights.pow(-2).sum(), 1e-6)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_unknowns_of_any_size(size):
    found = wpcn.maximise(lambda x: valley(x / size), size * normal(4, 2))
    close(found.point, size, 1e-5)


def test_a_dict_with_a_complex_tensor_and_restarts():
    matrix = normal(3, 5, 5, dtype=torch.complex128)

    def function(point):
        v = point["v"] / point["v"].norm(dim=-1, keepdim=True)
        return (matrix @ v[..., None]).norm(dim=(-2, -1)) + point["x"].cos() - point["x"] ** 2 / 50

    start = {
        "v": normal(6, 3, 5, dtype=torch.complex128),
        "x": 6 * normal(6, 3),
        "idle": normal(6, 3, 2),
    }
    found = wpcn.maximise(function, start)
    best = found.best()
    assert found.value.amin() < best.value.amin()
    close(best.value, torch.linalg.matrix_norm(matrix, 2) + 1, 1e-8)
    close(function(best.point), best.value, 1e-14)
    assert best.history.shape == (3, found.history.shape[-1])
    assert torch.equal(found.best(-1).value, found.value.amax(-1))
    assert torch.equal(found.point["idle"], start["idle"])


def test_each_problem_ends_the_same_alone():
    start, scales = 2 * normal(3, 4), torch.tensor([1e-6, 1, 1e6], dtype=torch.float64)
    together = wpcn.maximise(lambda x: scales * valley(x), start, max_iterations=25)
    for row in range(3):
        alone = wpcn.maximise(
            lambda x, row=row: scales[row] * valley(x), start[row], max_iterations=25
        )
        close(alone.point, together.point[row], 1e-8)
        assert alone.best() is alone


@pytest.mark.parametrize(("value_scale", "slack_scale"), [(1, 1), (1e-9, 1e6), (1e9, 1e-9)])
def test_constraints_against_cvxpy(value_scale, slack_scale):
    a, b, goal = normal(5, 12, 8), normal(5, 12, seed=1).abs() - 0.1, 3 * normal(5, 8, seed=2)

    def function(x):
        slack = b - (a @ x[..., None])[..., 0]
        return -value_scale * (x - goal).square().sum(-1), slack_scale * slack

    found, x = wpcn.maximise(function, normal(5, 8, seed=3)), cp.Variable(8)
    assert found.converged.all()
    assert function(found.point)[1].min() >= -1e-6 * min(1, 100 * slack_scale)
    for row in range(5):
        cost = cp.Minimize(cp.sum_squares(x - goal[row].numpy()))
        least = cp.Problem(cost, [a[row].numpy() @ x <= b[row].numpy()]).solve("CLARABEL")
        close(-found.value[row] / value_scale, least, 2e-5)


def test_a_value_that_outgrows_a_weak_penalty():
    start = torch.tensor([0.1, 0.05], dtype=torch.float64)
    found = wpcn.maximise(lambda x: (x.prod(), torch.cat([2 - x.sum()[None], x])), start)
    assert found.converged
    close(found.point, 1, 1e-3)


def test_an_infeasible_problem_is_not_converged_and_is_never_the_best():
    gap = torch.tensor([-1.0, 1.0], dtype=torch.float64)
    found = wpcn.maximise(lambda x: (-x * x - gap, torch.stack([x - 1, 1 + gap - x], -1)), 0 * gap)
    assert found.converged.tolist() == [False, True]
    assert found.value[0] > found.value[1]
    close(found.best().point, 1, 1e-5)


@pytest.mark.parametrize("beyond", [torch.nan, torch.inf, -torch.inf])
def test_a_value_that_is_not_finite_shortens_the_step(beyond):
    def function(x):
        assert x.isfinite().all()
        return torch.where((x > 0).all(-1), (x.log() - 50 * x).sum(-1), beyond)

    found = wpcn.maximise(function, normal(6, 3).abs())
    assert found.converged.all()
    close(found.point, 0.02, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.filterwarnings("ignore:.*ended no_slope without gaining")
def test_what_is_not_a_maximum_is_not_converged(dtype):
    def function(x):
        assert x.isfinite().all()
        cliff, jump = (
            torch.where(x[row] < 2, x[row], beyond) for row, beyond in ((1, torch.nan), (2, 0))
        )
        return torch.stack([x[0], cliff, jump, 0 * x[3], x[4] * torch.nan, -((x[5] - 3) ** 2)])

    found = wpcn.maximise(function, torch.ones(6, dtype=dtype))
    assert found.converged.tolist() == [False] * 5 + [True]
    close(found.point[1:], [2, 2, 1, 1, 3], 1e-3)
    assert found.point.dtype == found.value.dtype == dtype
    assert found.best().value == found.value[0] > 1e20


@pytest.mark.filterwarnings("ignore:.*ended no_slope without gaining")
def test_a_sample_that_cannot_be_served_is_a_flat_start():
    h, system = draw(1)[0], wpcn.System(circuit_energy=torch.tensor([[0.0], [1.0]]))
    found = wpcn.maximise(
        lambda x: wpcn.solve(h, None, system, tau=x.sigmoid()).rate, torch.zeros(2).double()
    )
    assert found.converged.tolist() == [True, False]
    close(found.value[0], wpcn.solve(h).rate[0], 1e-7)


def test_the_cap_counts_calls():
    calls = []
    for function in (valley, lambda x: (valley(x), x)):
        for cap in (1, 2, 7):
            calls.clear()
            found = wpcn.maximise(
                lambda x, f=function: calls.append(x) or f(x), normal(3, 4), max_iterations=cap
            )
            assert len(calls) == cap == found.history.shape[-1]
            assert not found.converged.any()


def test_many_unknowns_take_a_limited_memory():
    weights, goal = torch.logspace(0, 3, 1024, dtype=torch.float64), normal(2, 1024)
    with torch.profiler.profile(profile_memory=True) as profile:
        wpcn.maximise(valley, goal, max_iterations=3)
    assert max(event.cpu_memory_usage for event in profile.events()) < 2 * 1024**2 * 8 / 4
    found = wpcn.maximise(lambda x: 1 - (weights * (x - goal) ** 2).sum(-1), 0 * goal)
    assert found.converged.all()
    close(found.point, goal, 0, 1e-4)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")]
)
def test_it_leaves_the_users_tensors_alone(mode, capsys):
    start, goal = torch.nn.Parameter(normal(3)), torch.nn.Parameter(normal(3, seed=1))
    before = start.detach().clone()
    with mode():
        found = wpcn.maximise(lambda x: -x.sub_(goal).square().sum(), start)
    close(found.point, goal, 1e-6)
    assert torch.equal(start, before)
    assert start.grad is goal.grad is None
    assert not found.point.requires_grad
    assert not capsys.readouterr().err


def test_progress(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    wpcn.maximise(valley, normal(2), progress=True)
    assert "maximise" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("function", "start", "options", "cause"),
    [
        (lambda x: x.detach().sum(), normal(2), {}, "no graph"),
        (lambda x: torch.ones((), requires_grad=True), normal(2), {}, "no graph"),
        (lambda x: x.sum().item(), normal(2), {}, "its value is a float"),
        (lambda x: x.sum() * 1j, normal(2), {}, "complex128"),
        (lambda x: x.sum(0), normal(2, 3), {}, r"shape \(3,\).*must lead start"),
        (lambda x: x["a"], {"a": normal(2), "b": normal(3)}, {}, r"start\['b'\]"),
        (lambda x: (x.sum(-1), x.sum(-1)), normal(2, 3), {}, "one more axis"),
        (valley, torch.arange(3), {}, "int64"),
        (valley, [1.0, 2.0], {}, "got list"),
        (valley, normal(2) * torch.nan, {}, "NaN"),
        (valley, {}, {}, "no unknowns"),
        (valley, normal(2), {"tol": 0}, "tol"),
        (valley, normal(2), {"max_iterations": 0}, "max_iterations"),
    ],
)
def test_errors_name_their_cause(function, start, options, cause):
    with pytest.raises(ValueError, match=cause):
        wpcn.maximise(function, start, **options)
