"""Bounds, `least`, multipliers and `differentiable`, against CVXPY and differences."""

import cvxpy as cp
import pytest
import torch
from helpers import close, draw, seeded

import wpcn_torch as wpcn


def normal(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_function_is_never_called_outside_its_bounds(dtype):
    goal, high = normal(6, 5).to(dtype), torch.linspace(0.1, 0.7, 5, dtype=torch.float64)

    def function(point):
        assert ((point["x"].double() >= -0.3) & (point["x"].double() <= high)).all()
        assert (point["y"] >= 0).all()
        return -((point["x"] - goal).square().sum(-1) + (point["y"] + 1).square())

    start = {"x": 3 * normal(6, 5, seed=1).to(dtype), "y": torch.ones(6, dtype=dtype)}
    found = wpcn.maximise(function, start, bounds={"x": (-0.3, high), "y": (0, None)})
    assert found.converged.all()
    close(found.point["x"], goal.double().clamp(min=-0.3).minimum(high), 0, 2e-3)
    assert not found.point["y"].any()


def test_least_with_bounds_and_multipliers_against_cvxpy():
    planes, offsets, walls = normal(9, 6), normal(9, seed=1), normal(4, 6, seed=2)
    x = cp.Variable(6)
    limits = [walls.numpy() @ x <= -0.2, x >= -0.4, x <= 0.5]
    goal = cp.min(planes.numpy() @ x + offsets.numpy()) - cp.sum_squares(x) / 2
    best = cp.Problem(cp.Maximize(goal), limits).solve("CLARABEL")

    def function(x):
        return planes @ x + offsets - x @ x / 2, -0.2 - walls @ x

    found = wpcn.maximise(function, normal(6, seed=3), bounds=(-0.4, 0.5), least=True)
    assert found.converged
    close(found.value, best, 1e-7)
    close(found.multipliers, limits[0].dual_value, 1e-3, 1e-6)
    assert found.multipliers.any()


def test_hundreds_of_constraints_on_a_thousand_unknowns():
    goal = 1 + normal(1000).abs()
    found = wpcn.maximise(
        lambda x: (-(x - goal).square().sum(), 1 - x.view(200, 5).square().sum(-1)), 0 * goal
    )
    assert found.converged
    close(found.value, -(goal.view(200, 5).norm(dim=-1) - 1).square().sum(), 1e-7)


def test_an_op_that_takes_no_batched_gradients():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x * x

        @staticmethod
        def backward(ctx, seed):
            return torch.from_numpy(2 * seed.numpy() * ctx.saved_tensors[0].detach().numpy())

    found = wpcn.maximise(lambda x: (x.sum(), 4 - Square.apply(x)), normal(3))
    close(found.point, 2, 1e-6)


def smooth(a):
    return wpcn.maximise(lambda x: (a * x - x.cosh()).sum(), 0 * a.detach(), differentiable=True)


def constrained(a):
    def function(x):
        return (a * x).sum(), torch.stack([a[0] - x @ x, a[1] / 9 - x[2], 9 - x[0]])

    return wpcn.maximise(function, 0 * a.detach(), differentiable=True)


def bounded(a):
    def function(x):
        return -(x - a).square().sum() - x[0] * x[1]

    return wpcn.maximise(function, 0 * a.detach(), bounds=(-a[2], a[0] / 4), differentiable=True)


def pieces(a, x):
    return normal(5, 3) @ (a * x) + normal(5, seed=1) * a[1] / 9 - x @ x


def least(a):
    return wpcn.maximise(lambda x: pieces(a, x), 0 * a.detach(), least=True, differentiable=True)


def kinked(a):
    return wpcn.maximise(lambda x: pieces(a, x).amin(), 0 * a.detach(), differentiable=True)


def kinked_and_constrained(a):
    def function(x):
        return (a * x).amin(), a[:1] - x.exp().sum() / 9

    return wpcn.maximise(function, 0 * a.detach(), differentiable=True)


def nested(a):
    def outer(y):
        return constrained(a * y.exp()).value - 9 * y @ y, 0.1 - y[:1]

    return wpcn.maximise(outer, 0 * a.detach(), differentiable=True)


@pytest.mark.parametrize(
    "layer", [smooth, constrained, bounded, least, kinked, kinked_and_constrained, nested]
)
def test_the_values_gradient_against_differences(layer):
    a = torch.tensor([1.0, 2.0, 1.5], dtype=torch.float64, requires_grad=True)
    found = layer(a)
    assert found.converged
    assert not found.point.requires_grad
    (gradient,) = torch.autograd.grad(found.value, a)
    with torch.no_grad():
        steps = 1e-3 * torch.eye(3)
        slopes = torch.stack([layer(a + s).value - layer(a - s).value for s in steps]) / 2e-3
    close(gradient, slopes, 0, 1e-3 * float(slopes.abs().max()))


def test_a_search_over_tau_has_the_solvers_gradient():
    h = draw(3)[0].requires_grad_()
    start = torch.tensor([[0.3], [0.8]], dtype=torch.float64).expand(2, 3)
    found = wpcn.maximise(
        lambda tau: wpcn.solve(h, tau=tau).rate, start, bounds=(1e-6, 1 - 1e-6), differentiable=True
    )
    ours, exact = (
        torch.autograd.grad(v.sum(), h)[0] for v in (found.best().value, wpcn.solve(h).rate)
    )
    close(ours, exact, 0, 2e-4 * float(exact.abs().max()))


def test_a_gradient_that_cannot_be_right_is_zero_or_refused():
    a = torch.tensor([1.0, -1.0], dtype=torch.float64, requires_grad=True)
    start = torch.ones(2, dtype=torch.float64)
    found = wpcn.maximise(lambda x: (a * x, (a - x * x)[:, None]), start, differentiable=True)
    with pytest.warns(RuntimeWarning, match=r"1 problem\(s\) that did not converge"):
        (slope,) = torch.autograd.grad(found.value.sum(), a, create_graph=True)
    close(slope, [1.5, 0], 1e-6)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(slope.sum(), a)
    assert not wpcn.maximise(lambda x: -((x - a) ** 2), start).value.requires_grad


@pytest.mark.parametrize(
    ("start", "options", "cause"),
    [
        (normal(2), {"bounds": (1, 0)}, "leave it no value"),
        (normal(2), {"bounds": (torch.nan, 1)}, "real numbers"),
        (normal(2), {"bounds": ("low", 1)}, "real numbers"),
        (normal(2), {"bounds": (normal(3), None)}, "does not broadcast"),
        (normal(2), {"bounds": 1}, "must be a pair"),
        (normal(2), {"bounds": {"x": (0, 1)}}, "for a tensor start"),
        ({"x": normal(2)}, {"bounds": {"y": (0, 1)}}, "names 'y'"),
        (1j * normal(2), {"bounds": (0, 1)}, "is complex"),
        (normal(2), {"least": True}, "needs a last axis"),
        (normal(2), {"least": "yes"}, "True or False"),
        (normal(2), {"callback": 1}, "callback must"),
    ],
)
def test_errors_name_their_cause(start, options, cause):
    with pytest.raises(ValueError, match=cause):
        wpcn.maximise(lambda x: x.sum(), start, **options)


def test_score_spends_shares_of_the_budgets():
    h, shares = wpcn.paper_channel(), torch.tensor([0, 0.25, 0.5, 1], dtype=torch.float64)
    given = {"tau": 0.5, "beams": 100 * h, "system": wpcn.System(peak_power=1e-4, objective="sum")}
    whole, spent = wpcn.score(h, **given), wpcn.score(h, **given, spend=shares.requires_grad_())
    assert spent.rate == wpcn.score(h, **given, powers=shares * whole.budgets).rate
    assert torch.autograd.grad(spent.rate, shares)[0].all()
    for wrong, cause in (({"spend": 1.5}, "from 0 to 1"), ({"spend": 1, "powers": 1}, "not both")):
        with pytest.raises(ValueError, match=cause):
            wpcn.score(h, **given, **wrong)


@pytest.mark.parametrize("by_bounds", [False, True])
def test_an_unknown_that_is_held_at_zero(by_bounds):
    def function(x):
        held = [] if by_bounds else [x[:, 0], -x[:, 0]]
        return (x * normal(16, 5)).sum(-1), torch.stack([1 - x.square().sum(-1), *held], -1)

    room = torch.tensor([0.0, 9, 9, 9, 9])
    found = wpcn.maximise(function, 0 * normal(16, 5), bounds=(-room, room) if by_bounds else None)
    assert found.converged.all()
    close(found.value, normal(16, 5)[:, 1:].norm(dim=-1), 1e-8)
    assert found.history.shape[-1] < 40


def test_a_tensor_from_inference_mode_is_explained():
    with torch.inference_mode():
        start, weights = torch.zeros(2, dtype=torch.float64), torch.ones(2, dtype=torch.float64)
        with pytest.raises(RuntimeError, match=r"made under torch\.inference_mode.*no_grad"):
            wpcn.maximise(lambda x: -(weights * x - 1).square().sum(), start)
        assert wpcn.maximise(lambda x: -(weights.clone() * x - 1).square().sum(), start).converged


@pytest.mark.parametrize("method", ["sqp", "ipopt"])
@pytest.mark.filterwarnings("ignore:.*ended no_slope without gaining")
def test_a_restart_that_ends_on_nan_leaves_a_shared_gradient_alone(method):
    a, start = torch.tensor(1.0, dtype=torch.float64, requires_grad=True), torch.tensor([0.5, 2])
    options = {"differentiable": True, "method": method}
    found = wpcn.maximise(lambda x: (a - x * x).sqrt(), start.double(), **options)
    close(torch.autograd.grad(found.best().value, a)[0], 0.5, 1e-8)


@pytest.mark.parametrize("method", ["sqp", "ipopt"])
def test_where_low_equals_high_the_gradient_goes_to_the_bound_that_holds(method):
    low, high = (torch.ones(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    options = {"bounds": (low, high), "differentiable": True, "method": method}
    found = wpcn.maximise(lambda x: 3 * x[0] - 2 * x[1], normal(2), **options)
    close(torch.stack(torch.autograd.grad(found.value, (low, high))), [[0, -2], [3, 0]], 1e-9)


@pytest.mark.filterwarnings("ignore:maximise has no trustworthy gradient")
@pytest.mark.parametrize(("points", "degree"), [(12, 2), (40, 4), (200, 6)])
def test_the_gradient_of_a_minimax_fit_is_its_dual(points, degree):
    places = torch.linspace(-1, 1, points, dtype=torch.float64)
    basis = (places[:, None] ** torch.arange(degree)).expand(12, -1, -1).clone().requires_grad_()
    data = ((3 * places).sin() + 0.05 * normal(12, points)).requires_grad_()

    def function(x):
        return (-((basis @ x[..., None])[..., 0] - data).abs()).amin(-1)

    found = wpcn.maximise(function, 0 * normal(12, degree), differentiable=True)
    assert found.converged.sum() >= 10
    by_data, by_basis = torch.autograd.grad(found.value.sum(), (data, basis))
    assert not by_data[~found.converged].any()
    for row in found.converged.nonzero()[:, 0]:
        x, level = cp.Variable(degree), cp.Variable()
        errors = basis[row].detach().numpy() @ x - data[row].detach().numpy()
        limits = [errors <= level, -errors <= level]
        cp.Problem(cp.Minimize(level), limits).solve("SCIPY")
        dual = torch.tensor(limits[0].dual_value - limits[1].dual_value)
        for ours, theirs in ((by_data, dual), (by_basis, -dual[:, None] * torch.tensor(x.value))):
            assert (ours[row] - theirs).norm() < 1e-3 * theirs.norm()
