"""For each rule of the SQP that no other test needs, a problem that fails without it."""

import constrained
import false_peaks
import torch
from helpers import close, seeded

import wpcn_torch as wpcn


def point(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def test_curvature_far_away_does_not_vouch_for_a_thin_margin():
    found = wpcn.maximise(
        lambda x: 1 - (-x).relu().square() + 1e-7 * x, point(-1, -2, -5), bounds=(None, 1e6)
    )
    assert found.converged.all()
    close(found.value, 1.1, 1e-9)


def test_a_nudge_grows_with_the_other_unknowns():
    def function(x):
        return 1 - (x[0].log() - 10) ** 2 / 100 + (x[1] / x[0]) ** 2 - (x[1] / x[0]) ** 4

    close(wpcn.maximise(function, point(1, 0)).value, 1.25, 1e-8)


def test_a_ridge_through_the_origin_keeps_its_length():
    def function(x):
        return 1 - 1e8 * (x[:, 0] - x[:, 1]).abs() - (x - 1).square().sum(-1)

    across = torch.linspace(0.5, 2, 8, dtype=torch.float64)[:, None] * point(1, -1)
    found = wpcn.maximise(function, across)
    assert (found.value[found.converged] > 1 - 1e-6).all()


def test_a_steep_constraint_in_a_huge_unit_is_not_overrun_and_is_met_by_a_margin():
    prices = torch.randn(40, 5, generator=seeded(), dtype=torch.float64)
    found = wpcn.maximise(
        lambda x: ((prices * x).sum(-1), 1e13 * (7 - x.cosh().sum(-1, True))), 0 * prices
    )
    assert found.converged.all()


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


def test_restoring_and_a_surcharge_mend_sinr_floors_written_as_ratios():
    assert constrained.power_splitting(32, False).solve().converged.all()


def test_a_long_way_to_a_vertex_neither_crawls_through_zero_nor_blows_up_the_curvature():
    found, _ = false_peaks.thin_margin(6, 1e7, 100, seeded(3)).solve()
    assert found.converged.all()
    assert found.history.shape[-1] < 100
