"""Cases and checks that several test files share."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

import wpcn_torch as wpcn

ROOT = Path(__file__).parents[1]
FIELDS = (
    "rate",
    "tau",
    "covariance",
    "beams",
    "powers",
    "budgets",
    "receivers",
    "user_rates",
    "airtime",
)


@dataclass
class Case:
    h: torch.Tensor
    g: torch.Tensor | None
    system: wpcn.System
    rates: dict
    tau: float
    rate_at_half: float

    def solve(self, method="optimal", tau=None, **options):
        return wpcn.solve(self.h, self.g, self.system, method, tau, **options)


def matrix_of(parts):
    if parts is None:
        return None
    return torch.complex(
        *(torch.tensor(parts[key], dtype=torch.float64) for key in ("real", "imag"))
    )


CASES = {
    case["name"]: Case(
        matrix_of(case["h"]),
        matrix_of(case["g"]),
        wpcn.System(**case["system"]),
        case["rate"],
        case["optimal_tau"],
        case["optimal_rate_at_tau_0.5"],
    )
    for case in json.loads((ROOT / "tests/data/reference_cases.json").read_text())
}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def draw(samples, antennas=6, users=4, seed=0, **scenario):
    return wpcn.Scenario(antennas=antennas, users=users, **scenario).draw(samples, seeded(seed))


def close(actual, expected, rtol, atol=0.0):
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    torch.testing.assert_close(actual.detach(), expected.detach(), rtol=rtol, atol=atol)


def assert_honest(solution, h, g=None, tol=1e-9):
    """The allocation is finite and feasible, and achieves its rate."""
    assert all(getattr(solution, name).isfinite().all() for name in FIELDS)
    verdict = wpcn.verify(solution, h, g)
    assert (verdict.violation <= tol).all()
    close(verdict.rate, solution.rate.double(), tol)
    assert (solution.upper_bound >= solution.rate).all() or solution.method == "tdma"


def field_file(name):
    path = ROOT.parent / "shared/data/field" / name
    if not path.exists():
        pytest.skip(f"{name} is another group's file, and is not shipped with the project")
    return path


def python(*words, **options):
    """Run Python in a process of its own, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, words)], capture_output=True, text=True, timeout=240, **options
    )
    assert done.returncode == 0, done.stderr
    return done
