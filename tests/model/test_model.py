"""The system, the physics and the channel model."""

import math
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import torch
from helpers import CASES, close, draw, seeded

import wpcn_torch as wpcn


@pytest.mark.parametrize(
    ("field", "text", "value"),
    [
        ("power", "30dBm", 1.0),
        ("power", " 30 DBM ", 1.0),
        ("power", "1W", 1.0),
        ("power", "500mW", 0.5),
        ("power", "500 mw", 0.5),
        ("power", "3 dBW", 10**0.3),
        ("noise", "-50dBm", 1e-8),
        ("noise", "\N{MINUS SIGN}50 dbm", 1e-8),
        ("noise", "1e-8", 1e-8),
        ("noise", "10nW", 1e-8),
        ("efficiency", "50%", 0.5),
        ("efficiency", "50 %", 0.5),
        ("circuit_energy", "20uJ", 2e-5),
        ("circuit_energy", "20 µj", 2e-5),
    ],
)
def test_units(field, text, value):
    assert getattr(wpcn.System(**{field: text}), field) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"noise": "-50"}, "dBm"),
        ({"noise": -50}, "dBm"),
        ({"noise": "-50dB"}, "cannot read"),
        ({"power": "5MW"}, "ambiguous"),
        ({"power": "1,5W"}, "cannot read"),
        ({"power": math.nan}, "finite"),
        ({"power": torch.tensor([1.0, 0.0])}, "positive"),
        ({"power": 1j}, "real"),
        ({"efficiency": 50}, "50%"),
        ({"circuit_energy": "3W"}, "cannot read"),
        ({"circuit_energy": -1e-6}, "0 joules or more"),
    ],
)
def test_bad_system(fields, message):
    with pytest.raises(ValueError, match=message):
        wpcn.System(**fields)


def test_system_is_frozen():
    with pytest.raises(FrozenInstanceError):
        wpcn.System().power = 2


def test_the_solution_obeys_the_equations_written_out_in_numpy():
    case = CASES["non-reciprocal-0"]
    found = wpcn.solve(case.h, case.g, wpcn.System(2.0, 0.7, 3e-9, 1e-6))
    h, g, w, p, s = (
        x.numpy() for x in (case.h, case.g, found.receivers, found.powers, found.covariance)
    )
    tau = float(found.tau)
    for k in range(4):
        heard = p * np.abs(w[:, k].conj() @ h) ** 2
        sinr = heard[k] / (heard.sum() - heard[k] + 3e-9)
        close(found.user_rates[k], (1 - tau) * np.log2(1 + sinr), 1e-12)
        close(
            found.budgets[k],
            (0.7 * tau * (g[:, k].conj() @ s @ g[:, k]).real - 1e-6) / (1 - tau),
            1e-12,
        )
    assert np.trace(s).real == pytest.approx(2.0, rel=1e-12)


@pytest.mark.parametrize(
    ("field", "change", "violation"),
    [
        ("powers", lambda p: 2 * p, 0.5),
        ("powers", lambda p: -p, 1.0),
        ("covariance", lambda s: 1.1 * s, 0.1),
        ("covariance", lambda s: s - 1e-3 * torch.eye(6), 1e-3),
        ("tau", lambda tau: tau + 1, 1.0),
    ],
)
def test_verify_catches_a_broken_constraint(field, change, violation):
    h = wpcn.paper_channel()
    found = wpcn.solve(h)
    spoilt = replace(found, **{field: change(getattr(found, field))})
    assert wpcn.verify(spoilt, h).violation >= violation * (1 - 1e-6)


def test_paper_channel():
    assert torch.equal(wpcn.paper_channel(), CASES["paper"].h)
    assert torch.equal(wpcn.paper_channel(as_printed=True), CASES["paper-as-printed"].h)


def test_scenario_has_the_rician_moments():
    h, g = draw(20_000, 3, 2, distances=[1, 2], angles=[30, 0], reciprocal=False)
    loss = torch.tensor([1e-3, 1e-3 / 8], dtype=torch.float64)
    steering = torch.tensor([[1, 1], [-1j, 1], [-1, 1]])
    for link in (h, g):
        close(link.mean(0) / loss.sqrt(), 0.75**0.5 * steering, 0, 0.015)
        close(link.var(0), loss / 4, 0.03)
    assert ((h - h.mean(0)) * (g - g.mean(0)).conj() / loss).mean(0).abs().max() < 0.01


def test_scenario_draws_distances_and_angles_uniformly():
    h, g = draw(5000, 2, 1, rician_factor=math.inf)
    assert g is None
    distance = (1e-3 / h[:, 0].abs() ** 2) ** (1 / 3)
    angle = (-(h[:, 1] / h[:, 0]).angle() / math.pi).asin().rad2deg()
    quartiles = torch.linspace(0, 1, 5, dtype=torch.float64)
    close(distance.quantile(quartiles), [1, 2, 3, 4, 5], 0, 0.1)
    close(angle.quantile(quartiles), [-60, -30, 0, 30, 60], 0, 3)


def test_scenario_is_seeded():
    assert torch.equal(draw(3)[0], wpcn.Scenario().draw(3, seeded())[0])
    assert not torch.equal(draw(3)[0], draw(3, seed=1)[0])


@pytest.mark.parametrize(
    "fields",
    [
        {"users": 0},
        {"antennas": 2.5},
        {"users": 4, "distances": [1, 2]},
        {"distances": 0},
        {"angle_range": (9, 1)},
        {"rician_factor": -1},
    ],
)
def test_bad_scenario(fields):
    with pytest.raises(ValueError, match=r"must|needs|values for"):
        wpcn.Scenario(**fields)
