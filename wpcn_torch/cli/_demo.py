"""`wpcn demo`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from ..api._solve import solve
from ..channels._scenario import Scenario
from ..evaluation._recipe import EvaluationRecipe
from ..recipes._recipe import Recipe
from ..support._io import refuse_used_folder
from ..training._generate import generate_dataset
from ._shared import fresh_folder, report_a_full_disk_once, say, tensorboard_command

_LABELS, _STEPS, _FRESH, _FRESH_ANALOG = 20_000, 500, 4096, 256
_BY_ALGORITHM_1 = 5
_ERROR = "-10dB"
_OURS = "demo predictor"


def _train(out: Path) -> None:
    from ..training._train import train

    report_a_full_disk_once()
    exact = {"dataset": str(out / "data")}
    settings = {"network": "steering", "steps": _STEPS, "batch_size": 96, "gradient_clip": 0.01}
    sources = [exact, exact | {"channel_error": _ERROR}]
    train(Recipe.model_validate(settings | {"sources": sources}), out / "run", progress=True)


def _table(title: str, folder: Path, **recipe: Any) -> dict[str, Any]:
    """Show a comparison, and return its reports."""
    comparison = EvaluationRecipe.model_validate(recipe).run(folder, progress=True).comparisons[""]
    say(f"{title}. {comparison}")
    return comparison.reports


def _show_algorithm_1() -> None:
    h, _ = Scenario().draw(_BY_ALGORITHM_1, torch.Generator().manual_seed(0))
    say("The paper's Algorithm 1, with its downlink step in cvxpylayers, beside `optimal`:")
    rates = {method: solve(h, method=method).rate for method in ("alternating", "optimal")}
    for method, each in rates.items():
        say(f"  {method:12}{'  '.join(f'{rate:.6f}' for rate in each)}  bit/s/Hz")
    error = (rates["alternating"] / rates["optimal"] - 1).abs().max()
    say(f"They agree within {error:.0e} of the rate, so the faster one makes the labels.\n")


def _compare(out: Path) -> None:
    shared: dict[str, Any] = {"samples": _FRESH, "checkpoints": {_OURS: str(out / "run")}}
    baselines = ["zf-joint", "zf-separate", "zf-random"]
    reports = _table("With known channels", out / "eval", methods=baselines, **shared)
    ours, exact = reports[_OURS], reports["optimal"]
    say(
        f"Use the exact solver here. It proves its answer; the predictor gets "
        f"{ours.share_mean:.2%} of it, in "
        f"{ours.seconds_batched / exact.seconds_batched:.1f} times its time.\n"
    )
    shared |= {"methods": ["zf-joint"], "channel_error": _ERROR, "given": "truth"}
    reports = _table("Deciding on estimates", out / "eval-estimated", **shared)
    gain = reports[_OURS].rate_mean / reports["optimal"].rate_mean - 1
    say(f"Use the predictor here. It allows for the error, and gains {gain:.1%} over `optimal`.\n")
    analog = {"system": {"transmitter": "analog"}, "source": {"scenario": {"antennas": 8}}}
    title, folder = "With an analog beam, of phases alone", out / "eval-analog"
    reports = _table(title, folder, samples=_FRESH_ANALOG, methods=["learned"], **analog)
    ours, search = reports["learned"], reports["local-sdma"]
    say(
        f"Use the search here, which also bounds the optimum. For very large batches, the "
        f"pretrained predictor gets {ours.share_mean:.2%} of its rate, "
        f"{search.seconds_batched / ours.seconds_batched:.1f} times faster.\n"
    )


def run(arguments: Namespace) -> None:
    """Generate, train and evaluate."""
    out = arguments.out or fresh_folder("demo")
    refuse_used_folder(out)
    print(f"1/3 Labelling {_LABELS:,} channels of 6 antennas and 4 users", file=sys.stderr)
    generate_dataset(out / "data", Scenario(), _LABELS, progress=True)
    print("2/3 Training a predictor for exact and for estimated channels", file=sys.stderr)
    _train(out)
    print("3/3 Comparing on fresh channels", file=sys.stderr)
    _show_algorithm_1()
    _compare(out)
    print(f"The plots are in the three eval folders of {out}; start with gap.png.")
    print(f"For the training curves, run:\n  {tensorboard_command(out / 'run' / 'tensorboard')}")
