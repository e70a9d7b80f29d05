"""`wpcn train`."""

import json
import os
from argparse import Namespace

from ..recipes._recipe import Recipe
from ..recipes._settings import load_settings
from ._shared import (
    fresh_folder,
    recipe_changes,
    recipe_path,
    report_a_full_disk_once,
    source_of,
    tensorboard_command,
)


def run(arguments: Namespace) -> None:
    """Train, and say how the predictor did on the test channels."""
    keys = "seed", "steps", "initial_weights", "channel_error", "observe"
    changes = recipe_changes(arguments, keys)
    if source := source_of(arguments):
        changes["sources"] = [source]
    recipe = load_settings(Recipe, recipe_path(arguments), changes, arguments.set)
    out = arguments.out or fresh_folder("train")
    # Only now, so that a slip in the recipe is reported without waiting for Lightning.
    from ..training._run_folder import LOG_FOLDER, METRICS_FILE
    from ..training._train import train

    report_a_full_disk_once()
    train(recipe, out, resume=arguments.resume, progress=True)
    if int(os.environ.get("RANK", 0)) == 0:
        metrics = json.loads((out / METRICS_FILE).read_text())
        best = "NOMA's sum" if recipe.system.model_dump()["objective"] == "sum" else "the optimum"
        best = metrics.get("shares_of", best)
        # A finished run of an earlier release has no count.
        count = metrics.get("test/samples", "the")
        print(
            f"On {count} test channels: {metrics['test/share_mean']:.2%} of {best} on average, "
            f"{metrics['test/share_p1']:.2%} at the 1st percentile.\n"
            f"The predictor is in {out}. For the curves, run:\n  "
            f"{tensorboard_command(out / LOG_FOLDER)}"
        )
