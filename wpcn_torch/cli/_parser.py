"""The flags. This file imports nothing heavy, so that `--help` answers at once."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..api._methods import METHODS
from ..model._fields import QUANTITIES, SYSTEM_FIELDS
from ..support._io import as_path

TABLE_FLAGS = ("harvester_columns", "harvester_units", "harvester_where")
SCENARIO_FLAGS = (
    "antennas",
    "beacon_antennas",
    "users",
    "distances",
    "distance_range",
    "angles",
    "angle_range",
    "rician_factor",
    "reciprocal",
)

_NEGATIVE = re.compile(r"-[\d.]")
_UNIT = re.compile(r"(?i)db[mw]?|%|.?(w|j|watts?|joules?)")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"wpcn: error: {message} (see {self.prog} --help)\n")


def numbers(text: str) -> list[float]:
    """Numbers separated by commas."""
    return [float(part) for part in text.replace("\N{MINUS SIGN}", "-").split(",")]


def path(text: str) -> Path:
    """Read a path, and expand its ~, which a shell does not do after an equals sign."""
    return as_path(text)


def words(text: str) -> list[str]:
    """Texts separated by commas."""
    return [part.strip() for part in text.split(",")]


def count(text: str) -> int:
    """A whole number, also as 1e6 or 1_000_000."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _flags(group: Any) -> Callable[..., None]:
    """A function that adds a flag to `group`. One without a placeholder takes no value."""

    def add(name: str, placeholder: str | None, text: str, kind: Any = None, **rest: Any) -> None:
        rest |= {"metavar": placeholder, "type": kind} if placeholder else {"default": None}
        action = rest.pop("action", "store" if placeholder else "store_true")
        group.add_argument(name, help=text.replace("%", "%%"), action=action, **rest)

    return add


def _add_system(parser: argparse.ArgumentParser) -> None:
    add = _flags(parser.add_argument_group("system (a bare number is in watts or joules)"))
    for name, field in SYSTEM_FIELDS.items():
        example = f": {', '.join(field.choices)}" if field.choices else f", like {field.example}"
        add(f"--{name.replace('_', '-')}", name.upper(), field.flag + example)
    add("--harvester-columns", "IN,OUT", "in a curve's file, by name or from 0", words)
    add("--harvester-units", "IN,OUT", "like dBm,% (default: from its header)", words)
    add("--harvester-where", "COLUMN=VALUE", "keep only those rows; may repeat", action="append")


def _add_file(parser: argparse.ArgumentParser) -> None:
    add = _flags(parser.add_argument_group("reading a channel file"))
    add("--variable", "VARIABLE", "the array to read, like H, 'H_total{2}' or data.H")
    add("--axes", "AXES", "in order, like antenna,user,sample or sample,complex,antenna,user")
    add("--conjugate", None, "the channels were saved conjugated")
    add("--imaginary", "VARIABLE", "the array or sheet of its imaginary parts, if kept apart")
    add("--downlink-imaginary", "VARIABLE", "and that of g's")
    add("--downlink-file", "FILE", "the file of the downlink channels g")
    add("--downlink-variable", "VARIABLE", "the array of g (default: g = h)")


def _add_source(parser: argparse.ArgumentParser, datasets: bool = True) -> None:
    group = parser.add_argument_group("channels (by default, drawn from the paper's model)")
    stored, add = _flags(group.add_mutually_exclusive_group()), _flags(group)
    stored("--channels", "FILE", "your own channel file")
    if datasets:
        stored("--dataset", "DIR", "a folder from `wpcn generate`")
    add("--antennas", "M", "default 6", count)
    add("--beacon-antennas", "N", "of a separate power beacon (default: none)", count)
    add("--users", "K", "default 4", count)
    add("--distances", "D[,D...]", "fixed, in metres", numbers)
    add("--distance-range", "LOW,HIGH", "default 1,5", numbers)
    add("--angles", "A[,A...]", "fixed, in degrees", numbers)
    add("--angle-range", "LOW,HIGH", "default -60,60", numbers)
    add("--rician-factor", "RATIO", "0 is Rayleigh (default 3)", float)
    add(
        "--separate-downlink", None, "g fades apart from h", dest="reciprocal", action="store_false"
    )
    _add_file(parser)
    _add_system(parser)


def _add_recipe(parser: argparse.ArgumentParser) -> None:
    add = _flags(parser)
    add("recipe", "recipe", "a YAML recipe; flags override it", path, nargs="?")
    add("--set", "KEY=VALUE", "override any key of the recipe", action="append", default=[])
    add("--seed", "SEED", "default 0", count)
    add("--observe", "MODULE.FUNCTION", "gives what the access point sees of the true channels")


def _demo(parser: argparse.ArgumentParser) -> None:
    _flags(parser)("--out", "DIR", "a new folder (default: one under runs/)", path)


def _solve(parser: argparse.ArgumentParser) -> None:
    add = _flags(parser)
    add("file", "file", ".mat, .h5, .npy, .npz, .pt, .xlsx, .csv or .txt")
    parser.add_argument("--method", choices=METHODS, help="default optimal")
    add("--checkpoint", "PATH", "solve with this trained predictor", path)
    add("--network", "MODULE.CLASS", "its neural network, if that is your own")
    add("--channel-error", "ERROR", "of the estimates, like -10dB; for learned and sample-average")
    add("--plot", "FILE", "draw the first sample's beams and powers as .pdf, .png or .svg", path)
    add("--angles", "A[,A...]", "the users' directions in degrees, to mark in the plot", numbers)
    add("--tau", "TAU", "fix the downlink share (default: optimise it)", float)
    add("--tol", "TOL", "relative accuracy of an iterative method (default 1e-6)", float)
    add("--seed", "SEED", "for zf-random, sample-average and the local methods", count)
    add("--restarts", "N", "of a local method", count)
    add("--out", "FILE", "save the solution as .npz, .mat or .csv", path)
    add("--overwrite", None, "replace --out and --plot if they exist")
    add("--json", None, "print JSON and nothing else on stdout")
    _add_file(parser)
    _add_system(parser)


def _generate(parser: argparse.ArgumentParser) -> None:
    add = _flags(parser)
    parser.add_argument("--method", choices=METHODS, default="optimal", help="default optimal")
    add("--samples", "N", "how many (default: all of --channels)", count)
    add("--seed", "SEED", "default 0", count, default=0)
    add("--out", "DIR", "the data set's folder", path, required=True)
    add("--shard-size", "N", "samples per file", count)
    _add_source(parser, datasets=False)


def _train(parser: argparse.ArgumentParser) -> None:
    _add_recipe(parser)
    add = _flags(parser)
    add("--out", "DIR", "the run's folder (default: one under runs/)", path)
    add("--steps", "N", "default 1500", count)
    add("--initial-weights", "PATH", "fine-tune a run's folder, a weights file, or `pretrained`")
    add("--channel-error", "ERROR[,MOST]", "train for estimates, like -10dB or 0,-3dB", words)
    add("--resume", None, "carry on the run in --out")
    _add_source(parser)


def _eval(parser: argparse.ArgumentParser) -> None:
    _add_recipe(parser)
    add = _flags(parser)
    stored = "a run's folder, .ckpt or .safetensors; may repeat"
    add("--checkpoint", "[NAME=]PATH", stored, action="append", default=[])
    add("--network", "MODULE.CLASS", "the checkpoints' neural network, if your own")
    quick = "default: all but alternating, sample-average and the local methods"
    add("--methods", "A,B", quick, lambda text: text.replace(",", " ").split())
    add("--samples", "N", "default: 2000 draws, or all stored channels", count)
    splits = ("train", "validation", "test")
    parser.add_argument("--split", choices=splits, help="only this part of stored channels")
    add("--out", "DIR", "for tables, plots and logs (default: one under runs/)", path)
    add("--resume", None, "run only the points that the sweep in --out lacks")
    add("--json", None, "print JSON and nothing else on stdout")
    add(
        "--channel-error",
        "ERROR[,...]",
        "decide on estimates, like -10dB; several are swept",
        words,
    )
    parser.add_argument(
        "--given",
        choices=("estimate", "truth"),
        help="what the channels are under --channel-error (default estimate; sweep with truth)",
    )
    add("--keep-uplink", None, "score receivers and powers as decided on the estimates")
    _add_source(parser)


def _recipe(parser: argparse.ArgumentParser) -> None:
    add = _flags(parser)
    add("name", "name", "like label_free or sweep_power", nargs="?")
    add("--out", "FILE", "copy it here (default: print it)", path)


_COMMANDS = {
    "demo": (_demo, "label channels, train a predictor and compare it, in about two minutes"),
    "solve": (_solve, "solve every sample in a channel file"),
    "generate": (_generate, "label channels with a method; run it again to resume"),
    "train": (_train, "train a predictor"),
    "eval": (_eval, "compare predictors and methods on the same channels"),
    "recipe": (_recipe, "list the recipes that come with the package, or print or copy one"),
    "compile": (
        lambda _: None,
        "compile the solvers ahead, for a container image or a cluster job",
    ),
}


def _build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="wpcn", description="Optimal throughput in wireless powered communication networks."
    )
    parser.add_argument("--version", action="version", version=f"wpcn-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    for name, (add_flags, summary) in _COMMANDS.items():
        add_flags(commands.add_parser(name, help=summary, description=summary.capitalize() + "."))
    return parser


def parse(line: list[str]) -> argparse.Namespace:
    """Parse a command line in which values may be negative, and units may stand apart."""
    quantities = tuple(
        f"--{name.replace('_', '-')}=" for name, field in QUANTITIES.items() if field.unit
    )
    joined: list[str] = []
    for word in line:
        last = joined[-1] if joined else ""
        open_flag = last.startswith("--") and "=" not in last
        if open_flag and (
            _NEGATIVE.match(word) or (f"{last}=" in quantities and not word.startswith("--"))
        ):
            joined[-1] += f"={word}"
        elif last.startswith(quantities) and _UNIT.fullmatch(word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return _build().parse_args(joined)
