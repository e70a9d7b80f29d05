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
    "leftover",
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
    assert (solution.upper_bound >= solution.rate).all()


def field_file(name):
    path = ROOT.parent / "shared/data/field" / name
    if not path.exists():
        pytest.skip(f"{name} is another group's file, and is not shipped with the project")
    return path


def logs_of(folder):
    """The one TensorBoard run under `folder`."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    (run,) = {path.parent for path in Path(folder).rglob("events.*")}
    return EventAccumulator(str(run)).Reload()


def logged_text(folder, tag):
    return logs_of(folder).Tensors(f"{tag}/text_summary")[-1].tensor_proto.string_val[0].decode()


def python(*words, timeout=240, **options):
    """Run Python in a process of its own, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, words)],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done


def assert_matches_differences(solve, inputs, fields, rtol, step=1e-5):
    """Along a random direction in each input in turn, for a random weighting of each field."""
    generator = seeded()

    def noise_like(value):
        return torch.randn(value.shape, dtype=value.dtype, generator=generator)

    leaves = {key: value.clone().requires_grad_() for key, value in inputs.items()}
    found = solve(**leaves)
    assert found.ok.all()
    weights = {field: noise_like(getattr(found, field)) for field in fields}
    gradients = {
        field: torch.autograd.grad(
            getattr(found, field),
            list(leaves.values()),
            weight,
            retain_graph=True,
            materialize_grads=True,
        )
        for field, weight in weights.items()
    }
    for index, (key, value) in enumerate(inputs.items()):
        direction = noise_like(value) * value.abs()
        above, below = (
            solve(**inputs | {key: value + sign * step * direction}) for sign in (1, -1)
        )
        for field, weight in weights.items():
            slope = (getattr(above, field) - getattr(below, field)) / (2 * step)
            error = (gradients[field][index].conj() * direction).real.sum() - (
                weight.conj() * slope
            ).real.sum()
            # An output that hardly moves is held to a thousandth of its own size instead.
            # What is left over is often nothing, so its size is that of what there was to spend.
            own = found.budgets * found.airtime if field == "leftover" else getattr(found, field)
            size = max(slope.norm(), 1e-3 * own.norm())
            assert error.abs() <= rtol * size, (field, key)


HALF = {"tau": torch.tensor(0.5, dtype=torch.float64)}
free_and_fixed = pytest.mark.parametrize("fixed", [{}, HALF], ids=["free", "fixed"])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def assert_shows_figures(study):
    """The script's `plt.show()` has figures, and each has data and a labelled axis."""
    assert study.shown
    for figure in study.shown:
        assert any(panel.has_data() for panel in figure.axes)
        assert any(panel.get_xlabel() or panel.get_ylabel() for panel in figure.axes)
