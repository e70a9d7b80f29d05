"""`converged` means feasible and stationary, in any units and from any start."""

import math
import pickle

import constrained
import numpy as np
import pytest
import torch
from helpers import ROOT, close, draw, seeded
from hock_schittkowski import PROBLEMS
from scipy.optimize import nnls

import wpcn_torch as wpcn


def point(*entries, dtype=torch.float64):
    return torch.tensor(entries, dtype=dtype)


def test_a_far_bump_is_ascended_to_its_top():
    found = wpcn.maximise(lambda x: 1 + (-((x - 8) ** 2)).exp(), point(1, 2, 3, 5, 13))
    assert found.converged.all()
    close(found.point, 8, 1e-4)


def test_far_starts_end_on_their_constraints():
    found = wpcn.maximise(lambda x: (x.sum(), 10 - x.exp().sum()[None]), point(20, 1))
    assert found.converged
    close(found.value, 2 * math.log(5), 1e-8)
    close(found.multipliers, [0.2], 1e-4)
    start = point(500, 250, dtype=torch.float32)
    single = wpcn.maximise(lambda x: (x.sum(), 1 - x.square().sum()[None]), start)
    assert single.converged
    close(single.value, 2**0.5, 1e-5)


@pytest.mark.parametrize("budget", [1e-9, 1e-6, 1, 1e9])
def test_a_budget_of_any_size_is_kept(budget):
    found = wpcn.maximise(
        lambda p: ((p / budget).log1p().sum(), budget - p.sum()[None]), point(0, 0)
    )
    assert found.converged
    close(found.point, budget / 2, 1e-6)
    assert found.violation <= 1e-6


@pytest.mark.parametrize("least", [False, True])
def test_power_splitting_in_watts_from_a_bad_start(least):
    g = draw(1, 4, 3, distance_range=(1, 3))[0][0]

    def function(x):
        split = x["logits"].sigmoid()
        sinr, received = constrained.downlink(g, x["beams"], split)
        harvested = 0.5 * (1 - split) * received
        return harvested if least else harvested.amin(), sinr - 100

    found = wpcn.maximise(function, {"beams": g.sgn(), "logits": point(0, 0, 0)}, least=least)
    assert found.converged or not least
    close(found.value, 10.19e-6, 1e-3)


def test_an_entry_without_a_graph_is_named():
    start = {"a": point(0), "b": point(0)}
    with pytest.warns(UserWarning, match=r"start\['b'\], but has no graph"):
        found = wpcn.maximise(lambda x: -((x["a"] - 1) ** 2) - (x["b"].detach() - 1) ** 2, start)
    assert found.status_names() == ["no_slope"]


def kkt_error(problem, x):
    """In the problem's own units: the least residual of any multipliers, over its terms."""
    value, slack = problem(x := x.clone().requires_grad_())
    rows = torch.cat([value[None], slack, x - problem.low, problem.high - x])
    slopes = torch.autograd.grad(rows, x, torch.eye(len(rows)).double(), is_grads_batched=True)[0]
    reach = x.detach().abs().clamp(min=1)
    slopes, rows = (slopes * reach).numpy(), rows.detach().numpy()
    sizes = np.abs(slopes).sum(-1) + 1e-3
    is_active = rows[1:] < 1e-4 * sizes[1:]
    normals = np.vstack([slopes[1:][is_active], 0 * slopes[:1]])
    residual = nnls(normals.T, -slopes[0])[1] / (sizes[0] + abs(rows[0]))
    return residual, max(0, (-rows[1:] / sizes[1:]).max())


def in_other_units(problem, seed, count=8):
    """Factors from 1e-9 to 1e9 on the value, each slack and each unknown; starts up to far off."""
    generator, size = seeded(seed), len(problem.start)

    def factors(width, decades=9):
        shares = 2 * torch.rand(count, width, generator=generator, dtype=torch.float64) - 1
        return 10 ** (decades * shares)

    of_value, of_slack, unit = factors(1), factors(len(problem(problem.start)[1])), factors(size)
    start = problem.start.repeat(count, 1)
    start[count // 2 :] += (factors(size, 2) * factors(size).log().sign())[count // 2 :]

    def function(x):
        value, slack = problem((x / unit).T)
        return of_value[:, 0] * value, of_slack * slack.T

    found = wpcn.maximise(function, start * unit, bounds=(problem.low * unit, problem.high * unit))
    assert (function(found.point)[1][found.converged] >= -1e-6).all()
    for x in (found.point / unit)[found.converged]:
        residual, shortfall = kkt_error(problem, x)
        assert residual < 2e-3, x
        assert shortfall < 2e-6, x
    return found.converged


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 9))]
)
def test_converged_is_true_in_any_units(name, seed):
    converged = in_other_units(PROBLEMS[name], 100 * seed + int(name[2:]))
    # An equality in units of 1e9 can meet the promise of 1e-6 only by the luck of rounding.
    assert converged.sum() >= (2 if PROBLEMS[name].statement(*PROBLEMS[name].start)[2] else 6)


def test_an_unknown_that_starts_at_zero_in_a_huge_unit_is_not_overlooked():
    units = point(1e-9, 1, 1e9)
    found = wpcn.maximise(lambda x: 5 - (x / units - 1).square().sum(), point(0, 0, 0))
    assert found.converged
    close(found.point, units, 1e-3)


@pytest.mark.filterwarnings("ignore:.*ended no_slope without gaining")
def test_each_way_to_end_has_its_name():
    def function(x):
        values = [-((x[0] - 3) ** 2), x[1], x[2].where(x[2] < 2, torch.nan), 0 * x[3]]
        return torch.stack(values), torch.stack([x[0], -1 - x[1] ** 2, x[2], x[3]])[:, None]

    found = wpcn.maximise(function, point(1, 1, 1, 1))
    assert found.status_names() == ["converged", "infeasible", "stalled", "no_slope"]
    close(found.violation, [0, 1, 0, 0], 1e-6)
    assert found.multipliers[:, 0].isnan().tolist() == [False, True, True, True]
    capped = wpcn.maximise(function, point(1, 1, 1, 1), max_iterations=2)
    assert capped.status_counts() == {"out_of_calls": 3, "no_slope": 1}


def test_infeasible_problems_give_up_early():
    centres = 3 + torch.rand(16, 5, generator=seeded(), dtype=torch.float64)

    def two_balls(x):
        return x.sum(-1), 1 - torch.stack([x, x - centres], -2).square().sum(-1)

    found = wpcn.maximise(two_balls, torch.randn(16, 5, generator=seeded(1), dtype=torch.float64))
    assert found.status_counts() == {"infeasible": 16}
    assert found.history.shape[-1] < 100


def test_a_callback_keeps_the_best_point_and_can_stop():
    seen, problem = [], PROBLEMS["hs1"]
    found = wpcn.maximise(
        problem, problem.start, callback=lambda m: seen.append(m) or len(seen) > 4
    )
    assert found.status_names() == ["stopped"]
    assert torch.equal(found.history, torch.stack([each.value for each in seen]))
    assert all(problem(each.point)[0] == each.value for each in seen)

    def interrupted(x):
        if len(seen) == 8:
            raise KeyboardInterrupt
        return problem(x)

    with pytest.raises(KeyboardInterrupt):
        wpcn.maximise(interrupted, problem.start, callback=seen.append)


def test_our_range_checks_only_shorten_the_step_but_a_users_errors_pass():
    h, start = draw(3)[0], point(0.9, 0.5, 0.02)
    found = wpcn.maximise(lambda tau: wpcn.solve(h, tau=tau).rate, start)
    assert found.converged.all()
    close(found.value, wpcn.solve(h).rate, 1e-6)

    def profit(watts):
        return wpcn.solve(h, None, wpcn.System(watts)).rate - 20 * watts

    free, bounded = (wpcn.maximise(profit, start, bounds=b) for b in (None, (1e-9, None)))
    close(free.value, bounded.value, 1e-6, 1e-6)
    with pytest.raises(ValueError, match="tau must"):
        wpcn.maximise(lambda tau: wpcn.solve(h, tau=tau).rate, start + 1)

    def own(x):
        if x > 1.5:
            raise ValueError("mine")
        return x

    with pytest.raises(ValueError, match="mine"):
        wpcn.maximise(own, point(1)[0])


def test_problems_that_depend_on_each_other_are_warned_of():
    h = draw(4)[0]
    with pytest.warns(UserWarning, match="depend on each other"):
        wpcn.maximise(
            lambda v: wpcn.score(h, tau=0.5, beams=v / v.norm()).rate, h, max_iterations=1
        )


def test_a_max_min_rate_under_constraints_converges_and_its_kinked_form_is_honest():
    variant = constrained.least_rate_with_downlink_floors(20)
    found = variant.solve()
    assert found.converged.sum() >= 19

    def kinked(x):
        rates, slack = variant.whole(x)
        return rates.amin(-1), slack

    other = wpcn.maximise(kinked, variant.start, max_iterations=600)
    assert (other.value > found.value * (1 - 1e-4))[other.converged].all()
    assert (other.value > 0.9 * found.value).all()


def test_a_maximum_of_the_last_release_opens():
    old = pickle.loads((ROOT / "tests/data/pickles_4/maximum.pickle").read_bytes())
    assert old.status_names() == ["infeasible", "converged"]
    close(old.best().point["x"], 1, 1e-5)
    assert old.best().violation == 0
    assert pickle.loads(pickle.dumps(old)).status_counts() == old.status_counts()
