"""For each rule of the SQP that no other test needs, a problem that fails without it."""

import math
from types import SimpleNamespace

import constrained
import false_convergence
import numpy as np
import pytest
import torch
from helpers import close, seeded

import wpcn_torch as wpcn
from wpcn_torch.kernels.sqp._bfgs import update_bfgs
from wpcn_torch.kernels.sqp._state import InverseHessian


def point(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def normal(*shape, seed=0):
    return false_convergence.normal(seeded(seed), *shape)


def test_curvature_far_away_does_not_vouch_for_a_thin_margin():
    start = -torch.logspace(-0.9, 2, 40, dtype=torch.float64)
    found = wpcn.maximise(lambda x: 1 - (-x).relu().square() + 1e-7 * x, start, bounds=(None, 1e6))
    assert found.converged.all()
    close(found.value, 1.1, 1e-9)


def test_a_nudge_grows_with_the_other_unknowns():
    def function(x):
        return 1 - (x[0].log() - 30) ** 2 / 900 + (x[1] / x[0]) ** 2 - (x[1] / x[0]) ** 4

    close(wpcn.maximise(function, point(1, 0)).value, 1.25, 1e-8)


@pytest.mark.parametrize("weight", [1e8, 1e9, 1e10])
def test_a_ridge_through_the_origin_keeps_its_length(weight):
    def function(x):
        return 1 - weight * (x[:, 0] - x[:, 1]).abs() - (x - 1).square().sum(-1)

    across = torch.linspace(0.5, 2, 50, dtype=torch.float64)[:, None] * point(1, -1)
    found = wpcn.maximise(function, across)
    assert found.converged.any()
    assert (found.value[found.converged] > 1 - 1e-6).all()


def test_a_steep_constraint_is_not_overrun_and_a_surcharge_mends_it_quickly():
    prices = normal(200, 5)
    found = wpcn.maximise(
        lambda x: ((prices * x).sum(-1), 1e13 * (7 - x.cosh().sum(-1, True))), 0 * prices
    )
    assert found.converged.all()
    assert found.history.shape[-1] < 60


def test_constraints_in_a_huge_unit_are_met_by_a_margin():
    goal, normals = normal(1000, 5), normal(1000, 3, 5, seed=1)

    def function(x):
        return -(x - goal).square().sum(-1), 1e20 * ((normals * x[:, None]).sum(-1) - 3)

    assert wpcn.maximise(function, 0 * goal).converged.all()


def test_an_equality_that_nearly_repeats_another_is_no_contradiction():
    prices = normal(100, 5)

    def function(x):
        room = 1 - x.square().sum(-1)
        return (prices * x).sum(-1), {"a": room, "b": -3 * room * (1 + 1e-8 * x[:, 0] ** 2)}

    found = wpcn.maximise(function, prices.flip(0), equalities=["a", "b"])
    assert found.converged.all()
    close(found.value, prices.norm(dim=-1), 1e-6)


def test_the_scales_shrink_after_a_start_that_was_far_too_large():
    found, _ = false_convergence.far_start(8, 1e15, 100, seeded()).solve()
    assert found.converged.all()
    assert found.history.shape[-1] < 170


def test_a_second_order_correction_keeps_full_steps_on_a_circle():
    """Powell's example of the Maratos effect, with a steeper bowl."""
    turns = torch.linspace(0.2, 1.5, 8, dtype=torch.float64)

    def function(x):
        excess = x.square().sum(-1) - 1
        return x[:, 0] - 50 * excess, {"circle": excess}

    found = wpcn.maximise(
        function, torch.stack([turns.cos(), turns.sin()], -1), equalities="circle"
    )
    assert found.converged.all()
    assert found.history.shape[-1] < 100


def test_restoring_mends_sinr_floors_written_as_ratios():
    assert constrained.power_splitting(32, False).solve().converged.all()


def test_a_long_way_to_a_vertex_neither_crawls_through_zero_nor_blows_up_the_curvature():
    found, _ = false_convergence.thin_margin(6, 1e7, 100, seeded(3)).solve()
    assert found.converged.all()
    assert found.history.shape[-1] < 100


def test_the_first_pair_shrinks_a_step_that_is_too_long_in_every_direction():
    weights, start = torch.linspace(1, 3, 64, dtype=torch.float64), 10 + normal(20, 64) / 10
    found = wpcn.maximise(lambda x: 1 - (weights * (x - 10).square()).sum(-1), start)
    assert found.converged.all()
    assert found.history.shape[-1] < 50


def test_a_curvature_that_rounding_has_made_indefinite_is_forgotten():
    matrix, pairs = np.array([[1.0, 2.0], [2.0, 1.0]]), np.zeros((0, 2))
    curvature = InverseHessian(matrix, np.array([3.0, 4.0]), pairs, pairs, np.array([5]))
    downward = np.array([1.0, -1.0])  # its eigenvalue is −1
    work = SimpleNamespace(move=downward, change=downward, image=np.zeros(2), parts=np.zeros(0))
    update_bfgs(curvature, work, False)
    assert (np.linalg.eigvalsh(curvature.matrix) > 0).all()


def test_resets_take_a_search_that_is_stuck_on_a_steep_kink_to_its_maximum():
    found, short = false_convergence.water_filling(20, 1e8, 300, seeded()).solve(
        max_iterations=6000
    )
    assert found.converged.all()
    assert (short < 1e-6).all()


def test_a_value_of_zero_is_not_measured_by_the_multipliers_of_an_infeasible_start():
    """Hock and Schittkowski's 34, from a corner, in units far apart."""
    units = point(2.64, 4.9356e6, 7.7989e-5)

    def function(x):
        a, b, c = x / units
        return 5e-9 * a, torch.stack([2e7 * (b - a.exp()), 4e4 * (c - b.exp())])

    found = wpcn.maximise(function, point(0, 0, 2) * units, bounds=(0, point(100, 100, 10) * units))
    assert found.converged
    close(found.value, 5e-9 * math.log(math.log(10)), 1e-6)
