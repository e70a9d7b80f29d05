"""Converts flags to the library's arguments, for more than one command."""

import itertools
import os
import re
import shlex
import subprocess
import sys
import threading
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..model._fields import SYSTEM_FIELDS
from ..readers.channels._axes import FILE_KEYS
from ._parser import SCENARIO_FLAGS, TABLE_FLAGS

_TWO_POWERS = re.compile(r"[^\W\d]\s*,|,.*,")  # and not one with a decimal comma


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of those flags among `names` that were set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def system_fields(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `System` that the flags set."""
    fields, table = given(arguments, SYSTEM_FIELDS), given(arguments, TABLE_FLAGS)
    for name in fields.keys() & {"power", "peak_power"}:
        if _TWO_POWERS.search(fields[name]):
            raise ValueError(
                f"--{name.replace('_', '-')} takes one value; for several, run a sweep: wpcn eval "
                f"--set 'sweep={{parameter: {name}, values: [{fields[name]}]}}'"
            )
    if not table:
        return fields
    if "harvester" not in fields:
        raise ValueError(
            f"--{next(iter(table)).replace('_', '-')} applies only with --harvester FILE"
        )
    if not all("=" in pair for pair in table.get("harvester_where", ())):
        raise ValueError("write --harvester-where like frequency_mhz=912.5")

    def column(text: str) -> str | int:
        return int(text) if text.isdigit() else text

    pairs = (pair.rsplit("=", 1) for pair in table.get("harvester_where", ()))
    described = {
        "file": fields["harvester"],
        "columns": arguments.harvester_columns and [*map(column, arguments.harvester_columns)],
        "units": arguments.harvester_units,
        "where": {column(name): value for name, value in pairs},
    }
    return fields | {"harvester": described}


def find_own_code() -> None:
    """Let a user's own neural network or loss be imported from the working folder."""
    sys.path.append(str(Path.cwd()))


def say(text: str) -> None:
    """Print a table, even where stdout is ASCII."""
    print(
        text if "±".encode(sys.stdout.encoding or "utf-8", "ignore") else text.replace(" ± ", "+/-")
    )


def source_of(arguments: Namespace) -> dict[str, Any]:
    """A recipe's source as the flags describe it; empty if they say nothing."""
    scenario = given(arguments, SCENARIO_FLAGS)
    source = given(arguments, ("dataset", *FILE_KEYS))
    if arguments.channels is not None:
        source["file"] = arguments.channels
    elif stray := given(arguments, FILE_KEYS):
        raise ValueError(f"--{next(iter(stray)).replace('_', '-')} applies only with --channels")
    if scenario and source:
        raise ValueError(
            "the flags of a scenario, like --antennas, do not apply to stored channels"
        )
    return {"scenario": scenario} if scenario else source


def recipe_changes(arguments: Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """The flags named `keys`, and those of the system, under their keys in a recipe."""
    if arguments.recipe is not None and (
        arguments.recipe.is_dir()
        or arguments.recipe.suffix in (".mat", ".npy", ".npz", ".pt", ".ckpt", ".safetensors")
    ):
        raise ValueError(
            f"{arguments.recipe} is not a YAML recipe; name it with --channels, --dataset or "
            "--checkpoint"
        )
    find_own_code()
    return given(arguments, keys) | {
        f"system.{name}": value for name, value in system_fields(arguments).items()
    }


def recipe_path(arguments: Namespace) -> Path | None:
    """Return the recipe that was named. A resume without one takes that of its folder."""
    if not arguments.resume:
        return arguments.recipe
    if arguments.out is None:
        raise ValueError("--resume needs the run's folder as --out")
    stored = arguments.out / "recipe.yaml"
    return stored if arguments.recipe is None and stored.exists() else arguments.recipe


def fresh_folder(name: str) -> Path:
    """The first of runs/NAME, runs/NAME-2, … that does not exist."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise ValueError("under torchrun, name the folder with --out")
    candidates = (
        Path("runs") / (name if number == 1 else f"{name}-{number}")
        for number in itertools.count(1)
    )
    return next(folder for folder in candidates if not folder.exists())


def tensorboard_command(folder: Path) -> str:
    """The command that shows the logs under `folder`, even if the venv is not active."""
    home = Path(sys.executable).parent  # conda on Windows keeps its programs under Scripts
    places = (home / name for name in ("tensorboard", "tensorboard.exe", "Scripts/tensorboard.exe"))
    program = next((str(place) for place in places if place.is_file()), "tensorboard")
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return join([program, "--logdir", str(folder)])


def report_a_full_disk_once() -> None:
    """Silence TensorBoard's thread on a full disk, which the main thread reports too."""
    report = threading.excepthook
    threading.excepthook = lambda fault: (
        None if isinstance(fault.exc_value, OSError) else report(fault)
    )
