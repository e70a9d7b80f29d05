"""The flags. This file imports nothing heavy, so that `--help` answers at once."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._names import METHODS
from ..files._io import as_path

SYSTEM_FLAGS = ("power", "efficiency", "noise", "circuit_energy", "harvester", "rate_weights")
TABLE_FLAGS = ("harvester_columns", "harvester_units", "harvester_where")
SCENARIO_FLAGS = (
    "antennas",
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
    """With ~ expanded, which a shell does not do after an equals sign."""
    return as_path(text)


def words(text: str) -> list[str]:
    """Texts separated by commas."""
    return [part.strip() for part in text.split(",")]


def count(text: str) -> int:
    """A whole number, also as 1e6 or 1_000_000."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _add_system(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("system (a bare number is in watts or joules)")
    group.add_argument("--power", help="transmit power, like 30dBm, 1W or 500mW (default 1W)")
    group.add_argument("--noise", help="noise power, like -50dBm or 1e-8 (default -50dBm)")
    group.add_argument(
        "--efficiency", help="harvesting efficiency, like 50%% or 0.5 (default 50%%)"
    )
    group.add_argument("--circuit-energy", help="per user and block, like 20uJ (default 0)")
    group.add_argument(
        "--rate-weights", metavar="W,W...", help="maximise the least rate over its user's weight"
    )
    group.add_argument(
        "--harvester",
        help=(
            "in place of --efficiency: logistic:24mW,150,14mW, linear:50%%,40%%, "
            "piecewise:6uW=0,160uW=54uW, or the file of a measured curve"
        ),
    )
    group.add_argument(
        "--harvester-columns", type=words, metavar="IN,OUT", help="in that file, by name or from 0"
    )
    group.add_argument(
        "--harvester-units",
        type=words,
        metavar="IN,OUT",
        help="like dBm,%% (default: from its header)",
    )
    group.add_argument(
        "--harvester-where",
        action="append",
        metavar="COLUMN=VALUE",
        help="keep only those rows; may repeat",
    )


def _add_file(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading a channel file")
    group.add_argument("--variable", help="the array to read, like H, 'H_total{2}' or data.H")
    group.add_argument(
        "--axes", help="its axes in order, like antenna,user,sample or sample,complex,antenna,user"
    )
    group.add_argument(
        "--conjugate", action="store_true", default=None, help="the channels were saved conjugated"
    )
    group.add_argument(
        "--imaginary",
        metavar="VARIABLE",
        help="the array or sheet of its imaginary parts, if kept apart",
    )
    group.add_argument("--downlink-imaginary", metavar="VARIABLE", help="and that of g's")
    group.add_argument(
        "--downlink-file", metavar="FILE", help="the file of the downlink channels g"
    )
    group.add_argument(
        "--downlink-variable", metavar="VARIABLE", help="the array of g (default: g = h)"
    )


def _add_source(parser: argparse.ArgumentParser, datasets: bool = True) -> None:
    group = parser.add_argument_group("channels (by default, drawn from the paper's model)")
    stored = group.add_mutually_exclusive_group()
    stored.add_argument("--channels", metavar="FILE", help="your own channel file")
    if datasets:
        stored.add_argument("--dataset", metavar="DIR", help="a folder from `wpcn generate`")
    group.add_argument("--antennas", type=count, metavar="M", help="default 6")
    group.add_argument("--users", type=count, metavar="K", help="default 4")
    group.add_argument("--distances", type=numbers, metavar="D[,D...]", help="fixed, in metres")
    group.add_argument("--distance-range", type=numbers, metavar="LOW,HIGH", help="default 1,5")
    group.add_argument("--angles", type=numbers, metavar="A[,A...]", help="fixed, in degrees")
    group.add_argument("--angle-range", type=numbers, metavar="LOW,HIGH", help="default -60,60")
    group.add_argument(
        "--rician-factor", type=float, metavar="RATIO", help="0 is Rayleigh (default 3)"
    )
    group.add_argument(
        "--separate-downlink",
        dest="reciprocal",
        action="store_false",
        default=None,
        help="g fades apart from h",
    )
    _add_file(parser)
    _add_system(parser)


def _add_recipe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", nargs="?", type=path, help="a YAML recipe; flags override it")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override any key of the recipe",
    )
    parser.add_argument("--seed", type=count, help="default 0")


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=path, metavar="DIR", help="a new folder (default: one under runs/)"
    )


def _solve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=".mat, .h5, .npy, .npz, .pt, .xlsx, .csv or .txt")
    parser.add_argument("--method", choices=METHODS, help="default optimal")
    parser.add_argument(
        "--checkpoint", type=path, metavar="PATH", help="solve with this trained predictor"
    )
    parser.add_argument(
        "--network", metavar="MODULE.CLASS", help="its network, if that is your own"
    )
    parser.add_argument(
        "--channel-error",
        metavar="ERROR",
        help="the channels are estimates, like -10dB; for learned and sample-average",
    )
    parser.add_argument(
        "--plot",
        type=path,
        metavar="FILE",
        help="draw the first network's beams and powers as .pdf, .png or .svg",
    )
    parser.add_argument(
        "--angles",
        type=numbers,
        metavar="A[,A...]",
        help="the users' directions in degrees, to mark in the plot",
    )
    parser.add_argument("--tau", type=float, help="fix the downlink share (default: optimise it)")
    parser.add_argument(
        "--tol", type=float, help="relative accuracy of an iterative method (default 1e-6)"
    )
    parser.add_argument("--seed", type=count, help="for zf-random and sample-average (default 0)")
    parser.add_argument(
        "--out", type=path, metavar="FILE", help="save the solution as .npz, .mat or .csv"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace --out and --plot if they exist"
    )
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else on stdout")
    _add_file(parser)
    _add_system(parser)


def _generate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", choices=METHODS, default="optimal", help="default optimal")
    parser.add_argument(
        "--samples", type=count, metavar="N", help="how many (default: all of --channels)"
    )
    parser.add_argument("--seed", type=count, default=0, help="default 0")
    parser.add_argument(
        "--out", type=path, metavar="DIR", required=True, help="the data set's folder"
    )
    parser.add_argument("--shard-size", type=count, metavar="N", help="samples per file")
    _add_source(parser, datasets=False)


def _train(parser: argparse.ArgumentParser) -> None:
    _add_recipe(parser)
    parser.add_argument(
        "--out", type=path, metavar="DIR", help="the run's folder (default: one under runs/)"
    )
    parser.add_argument("--steps", type=count, metavar="N", help="default 1500")
    parser.add_argument(
        "--initial-weights",
        metavar="PATH",
        help="fine-tune a run's folder, a weights file, or `pretrained`",
    )
    parser.add_argument(
        "--channel-error",
        type=words,
        metavar="ERROR[,MOST]",
        help="train for estimates, like -10dB or 0,-3dB",
    )
    parser.add_argument("--resume", action="store_true", help="carry on the run in --out")
    _add_source(parser)


def _eval(parser: argparse.ArgumentParser) -> None:
    _add_recipe(parser)
    parser.add_argument(
        "--checkpoint",
        action="append",
        default=[],
        metavar="[NAME=]PATH",
        help="a run's folder, .ckpt or .safetensors; may repeat",
    )
    parser.add_argument(
        "--network", metavar="MODULE.CLASS", help="the checkpoints' network, if it is your own"
    )
    parser.add_argument(
        "--methods",
        type=lambda text: text.replace(",", " ").split(),
        metavar="A,B",
        help="default: all but alternating and sample-average",
    )
    parser.add_argument(
        "--samples", type=count, metavar="N", help="default: 2000 draws, or all stored channels"
    )
    parser.add_argument(
        "--split", choices=("train", "validation", "test"), help="only this part of stored channels"
    )
    parser.add_argument(
        "--out",
        type=path,
        metavar="DIR",
        help="for tables, plots and logs (default: one under runs/)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else on stdout")
    parser.add_argument(
        "--channel-error",
        type=words,
        metavar="ERROR[,...]",
        help="decide on estimates, like -10dB; several are swept",
    )
    _add_source(parser)


def _recipe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="like label_free or sweep_power")
    parser.add_argument("--out", type=path, metavar="FILE", help="copy it here (default: print it)")


_COMMANDS = {
    "demo": (_demo, "label channels, train a predictor and compare it, in about two minutes"),
    "solve": (_solve, "solve the networks in a channel file"),
    "generate": (_generate, "label channels with a method; run it again to resume"),
    "train": (_train, "train a predictor"),
    "eval": (_eval, "compare predictors and methods on the same channels"),
    "recipe": (_recipe, "list the recipes that come with the package, or print or copy one"),
}


def _build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="wpcn", description="Max-min throughput in wireless powered communication networks."
    )
    parser.add_argument("--version", action="version", version=f"wpcn-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    for name, (add_flags, summary) in _COMMANDS.items():
        add_flags(commands.add_parser(name, help=summary, description=summary.capitalize() + "."))
    return parser


def parse(line: list[str]) -> argparse.Namespace:
    """Parse a command line in which values may be negative, and units may stand apart."""
    quantities = tuple(
        f"--{name.replace('_', '-')}=" for name in (*SYSTEM_FLAGS[:4], "channel_error")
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
