"""`wpcn eval`."""

import json
import os
import sys
from argparse import Namespace

from ..evaluation._recipe import EvaluationRecipe
from ..recipes._settings import load_settings
from ..support._io import as_path
from ._shared import fresh_folder, recipe_changes, recipe_path, say, source_of


def _named(checkpoints: list[str]) -> dict[str, str]:
    named = {}
    for text in checkpoints:
        name, _, path = ("", "", text) if as_path(text).exists() else text.rpartition("=")
        named[name or path] = path
    if len(named) < len(checkpoints):
        raise ValueError("two checkpoints have the same name; give each its own with NAME=PATH")
    return named


def run(arguments: Namespace) -> None:
    """Compare, print the tables, and save everything."""
    keys = "seed", "samples", "split", "methods", "network", "given", "observe", "keep_uplink"
    changes = recipe_changes(arguments, keys)
    if source := source_of(arguments):
        changes["source"] = source
    if arguments.checkpoint:
        changes["checkpoints"] = _named(arguments.checkpoint)
    if errors := arguments.channel_error:
        changes |= (
            {"channel_error": errors[0]}
            if len(errors) == 1
            else {"sweep": {"parameter": "channel_error", "values": errors}}
        )
    recipe = load_settings(EvaluationRecipe, recipe_path(arguments), changes, arguments.set)
    out = arguments.out or fresh_folder("eval")
    results = recipe.run(out, progress=True, resume=arguments.resume)
    if int(os.environ.get("RANK", 0)):
        return
    if arguments.json:
        print(json.dumps(results.summary, allow_nan=False))
    else:
        say(
            "\n\n".join(
                f"{name}: {comparison}".removeprefix(": ")
                for name, comparison in results.comparisons.items()
            )
        )
    print(f"wrote tables, plots and TensorBoard logs to {out}", file=sys.stderr)
