"""`differentiable="point"`, against differences and cvxpylayers."""

import cvxpy as cp
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from helpers import close, draw, seeded

import wpcn_torch as wpcn

pytestmark = pytest.mark.filterwarnings("error:maximise has no trustworthy gradient")


@pytest.fixture(params=["sqp", "ipopt"])
def layer(request):
    def search(*arguments, **options):
        found = wpcn.maximise(*arguments, **options, method=request.param, differentiable="point")
        assert found.converged.all() or "max_iterations" in options
        return found

    return search


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=seeded(seed), dtype=dtype)


def assert_like_differences(loss, given, step=1e-3, error=2e-3):
    """`loss` takes `given` with one more axis in front, and gives one number for each."""
    (gradient,) = torch.autograd.grad(
        loss((given := given.clone().requires_grad_())[None]).sum(), given
    )
    moves = normal(4, *given.shape, seed=9, dtype=given.dtype) * given.detach().abs().mean()
    with torch.no_grad():
        above, below = loss(torch.cat([given + step * moves, given - step * moves])).chunk(2)
    differences = (above - below) / (2 * step)
    ours = (gradient.conj() * moves).real.flatten(1).sum(-1)
    close(ours, differences, 0, error * float(differences.abs().max()))


def test_a_loss_of_the_value_and_the_point_gets_its_whole_gradient(layer):
    a = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    found = layer(lambda x: a - (x - a) ** 2, torch.zeros((), dtype=torch.float64))
    close(torch.autograd.grad(found.value - 3 * found.point, a)[0], -2, 1e-7)
    assert not layer(lambda x: 1 - x**2, normal(1)).point.requires_grad


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_constraints_bounds_and_least_against_differences(layer, unit):
    planes = normal(5, 6)

    def loss(a):
        def function(y):
            x = y / unit
            slacks = {"ball": (a[:, 0] - x.square().sum(-1)) / unit, "plane": (a * x).sum(-1) - 0.3}
            return (
                (a * x) @ planes.T + 6 * x[:, 1:3].sum(-1, True) - x.cosh().sum(-1, True)
            ) * unit, slacks

        bounds = -unit * a[:, 2:3], unit * a[:, 3:4] * torch.tensor([9, 0.2, 9, 9, 9, 9])
        found = layer(function, 0 * a.detach(), bounds=bounds, least=True, equalities=["plane"])
        assert (found.multipliers["ball"] > 1e-3 * unit**2).all()
        assert ((found.point - bounds[1]).abs() < 1e-6 * unit).any()
        return (found.point / unit).sin() @ normal(6, seed=2)

    assert_like_differences(loss, torch.tensor([0.5, 1.2, 0.8, 1, 0.7, 1.5], dtype=torch.float64))


def test_a_convex_problem_against_cvxpylayers(layer):
    given = [normal(3, 5).requires_grad_(), normal(3, 4, 5, seed=1).requires_grad_()]
    x, goal, walls = cp.Variable(5), cp.Parameter(5), cp.Parameter((4, 5))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - goal)), [walls @ x <= 0.2, x >= -0.5])
    tight = {"eps": 1e-10, "mode": "dense"}
    (theirs,) = CvxpyLayer(problem, [goal, walls], [x])(*given, solver_args=tight)

    def function(x):
        return -(x - given[0]).square().sum(-1), 0.2 - (given[1] @ x[..., None])[..., 0]

    ours, weights = (
        layer(function, 0 * normal(3, 5), bounds=(-0.5, None)).point,
        normal(3, 5, seed=2),
    )
    close(ours, theirs, 0, 1e-5)
    for one, other in zip(
        *(torch.autograd.grad(p, given, weights) for p in (ours, theirs)), strict=True
    ):
        close(one, other, 0, 1e-4)


def best_beams(layer, h):
    """TDMA through `score`. The beams' phase, size and mixing are free, as is the times' mean."""

    def rates(x):
        shares, beams = (
            x["time"].softmax(-1),
            x["beams"] / x["beams"].norm(dim=(-2, -1), keepdim=True),
        )
        return wpcn.score(
            h, tau=shares[..., 0], slots=shares[..., 1:], beams=beams, access="tdma"
        ).user_rates

    start = {"time": torch.zeros(len(h), 4).double(), "beams": h.detach()[..., :2].sgn()}
    return layer(rates, start, least=True).point


def test_beams_are_right_for_a_loss_that_ignores_their_phase(layer):
    h, bystander = draw(1, 4, 3, distance_range=(1, 2))[0][0], normal(4, 1, dtype=torch.complex128)

    def loss(h):
        found = best_beams(layer, h)
        exposure = (bystander.mH @ found["beams"]).abs().square().sum((-2, -1))
        return (
            exposure / found["beams"].abs().square().sum((-2, -1)) + found["time"].softmax(-1)[:, 0]
        )

    assert_like_differences(loss, h, error=5e-3)


def test_a_loss_that_sees_the_phase_has_no_gradient(layer):
    h = draw(1, 4, 3, distance_range=(1, 2))[0].requires_grad_()
    with pytest.warns(RuntimeWarning, match="varies among equal maxima"):
        (gradient,) = torch.autograd.grad(best_beams(layer, h)["beams"].imag.sum(), h)
    assert not gradient.any()


def test_what_did_not_converge_has_none_and_spoils_no_other(layer):
    a, start = (
        torch.tensor(1.0, dtype=torch.float64, requires_grad=True),
        torch.tensor([0.5, 9]).double(),
    )
    found = layer(lambda x: (2 - (x - a) ** 2).sqrt(), start, max_iterations=100)
    close(torch.autograd.grad(found.best().point, a, retain_graph=True)[0], 1, 1e-6)
    with pytest.warns(RuntimeWarning, match=r"1 problem\(s\) that did not converge"):
        (gradient,) = torch.autograd.grad(found.point.sum(), a, create_graph=True)
    close(gradient, 1, 1e-6)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(gradient, a)


def test_a_kink_has_none():
    a = torch.tensor([0.5, 2.0], dtype=torch.float64, requires_grad=True)
    found = wpcn.maximise(
        lambda x: 1 - (x[0] - a[0]).abs() - (x - a.flip(0)).square().sum() / 9,
        0 * a.detach(),
        differentiable="point",
    )
    assert found.converged
    with pytest.warns(RuntimeWarning, match="lie on a kink"):
        assert not torch.autograd.grad(found.point[0], a)[0].any()


def test_a_jacobian_in_single_precision(layer):
    def nearest(goal):
        return layer(
            lambda x: (-(x - goal).square().sum(), 1 - x.square().sum()[None]), 0 * goal.detach()
        ).point

    goal = torch.tensor([3.0, 0, 4])
    exact = torch.autograd.functional.jacobian(lambda goal: goal / goal.norm(), goal)
    close(torch.autograd.functional.jacobian(nearest, goal, vectorize=True), exact, 0, 1e-3)


class InNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, a, x):
        ctx.save_for_backward(a, x)
        return a * x

    @staticmethod
    def backward(ctx, seed):
        a, x = ctx.saved_tensors
        return seed * x, torch.tensor(seed.detach().numpy() * a.detach().numpy())


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda a, x: wpcn.solve(a * wpcn.paper_channel(), tau=x.sigmoid()).rate, "a wpcn solver"),
        (lambda a, x: InNumpy.apply(a, x) - x.cosh(), "InNumpy"),
        (lambda a, x: a * x - x.detach().cosh() - x.detach().sinh() * (x - x.detach()), "a detach"),
    ],
)
def test_a_function_without_second_derivatives_is_refused_by_name(layer, function, name):
    a = torch.ones((), dtype=torch.float64, requires_grad=True)
    with pytest.raises(ValueError, match=f"second derivatives, but {name}.*differentiable=True"):
        layer(lambda x: function(a, x), 0 * a.detach())


def test_too_large_a_problem_is_refused_before_the_search(layer):
    with pytest.raises(ValueError, match="at most 4,000"):
        layer(lambda x: -x @ x, normal(5000))
