"""`differentiable="point"`, against differences and cvxpylayers."""

import cvxpy as cp
import point_gradient_sweep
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


@pytest.mark.filterwarnings("ignore:.*ended no_slope without gaining")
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


def doubles(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def first_row(search, given):
    """The gradient of the point's first entry."""
    return torch.autograd.grad(search(given.requires_grad_()).point[0], given)[0]


def test_signs_as_slacks(layer):
    def search(g):
        def function(x):
            return (g * x).log1p().sum(), torch.cat([1 - x.sum()[None], x])

        return layer(function, doubles(0.3, 0.3, 0.3))

    close(first_row(search, doubles(4, 2, 0.5)), [0.03125, -0.125, 0], 1e-7, 1e-9)


def test_an_idle_slack_at_a_maximum_of_zero(layer):
    def search(p):
        return layer(lambda x: (-(x - p).square().sum(), 1 - x.sum()[None]), doubles(0, 0))

    close(first_row(search, doubles(0.2, 0.3)), [1, 0], 1e-7, 1e-9)


def test_an_unknown_between_two_equal_bounds(layer):
    def search(c):
        bounds = [torch.cat([doubles(side), c]) for side in (-torch.inf, torch.inf)]
        return layer(lambda x: 1 - (x[0] - 2 * x[1]) ** 2, doubles(0.5, 1), bounds=bounds)

    close(first_row(search, doubles(1)), 2, 1e-7)


def test_an_entry_far_smaller_than_the_rest(layer):
    def search(c):
        def function(x):
            return (x * (c - x.log())).sum(), {"sum": 1 - x.sum()}

        return layer(function, doubles(0.3, 0.3, 0.4), bounds=(0, None), equalities=["sum"])

    c = doubles(0, -1, -12)
    close(first_row(search, c), torch.func.grad(lambda c: c.softmax(0)[0])(c), 1e-6, 1e-12)


def test_a_start_that_is_the_maximum(layer):
    def search(p):
        return layer(lambda x: 1 - (x - 2 * p).square().sum(), 2 * p.detach())

    close(first_row(search, doubles(0.2, 0.3)), [2, 0], 1e-7, 1e-9)


def test_ju_and_zhangs_slots():
    way = "bounds", "plain", "sqp"
    assert point_gradient_sweep.sweep(400, families=["TDMA's sum"], ways=[way]) == {"right": 400}


@pytest.mark.parametrize("family", point_gradient_sweep.FAMILIES)
def test_a_family_written_in_several_ways(family):
    signs, forms = point_gradient_sweep.SIGNS * 2, point_gradient_sweep.FORMS
    ways = [(*way, m) for way in zip(signs, forms, strict=False) for m in ("sqp", "ipopt")]
    assert point_gradient_sweep.sweep(3, families=[family], ways=ways) == {"right": 30}


@pytest.mark.slow
def test_every_family_in_every_way():
    assert point_gradient_sweep.main([]) == 0


@pytest.mark.parametrize(("layer", "copies"), [("sqp", 8), ("ipopt", 1)], indirect=["layer"])
def test_explicit_constraints_on_the_kinks_of_score(layer, copies):
    """`score` scales beams and slots down to their limits, so it has a kink on each constraint."""
    h = draw(6, 4, 3, distance_range=(1, 2))[0].repeat(copies, 1, 1)
    h = (h * (1 + 1e-13 * normal(*h.shape))).requires_grad_()  # rounding picks the kink's side

    def function(x):
        power = torch.view_as_real(x["beams"]).square().sum((-3, -2, -1))
        slacks = {"power": 1 - power, "time": 1 - x["tau"] - x["slots"].sum(-1)}
        return wpcn.score(h, **x, access="tdma").user_rates, slacks

    slots = torch.full((len(h), 3), 0.2, dtype=torch.float64)
    start = {"tau": 1.5 * slots[:, 0], "slots": slots, "beams": h.detach()[..., :2].sgn() / 3}
    found = layer(function, start, bounds={"tau": (0.01, 0.99), "slots": (1e-3, 1)}, least=True)
    exact = wpcn.solve(h, method="tdma", tol=1e-9)
    for ours, theirs in ((found.point["tau"], exact.tau), (found.point["slots"], exact.airtime)):
        gradients = (
            torch.autograd.grad(each.square().sum(), h, retain_graph=True)[0]
            for each in (ours, theirs)
        )
        close(*gradients, 1e-3, 1e-3)


@pytest.mark.parametrize("as_bound", [False, True])
def test_a_constraint_that_binds_without_a_multiplier(layer, as_bound):
    p = doubles(0, 0.5).requires_grad_()

    def function(x):
        return 1 - (x - p).square().sum(), x[: 0 if as_bound else 2]

    point = layer(function, doubles(1, 1), bounds=(0, None) if as_bound else None).point
    close(torch.autograd.grad(point[1], p, retain_graph=True)[0], [0, 1], 1e-7, 1e-9)
    with pytest.warns(RuntimeWarning, match="lie on a kink"):
        assert not torch.autograd.grad(point[0], p)[0].any()
