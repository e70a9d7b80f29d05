"""Solutions as files."""

import csv
import io
import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

from ..model._fields import FIELDS, SETTINGS
from ..model._solution import ALLOCATION_FIELDS, Solution
from ..model._system import flat_fields, format_version, refuse_unknown, system_from
from ..model._values import plain
from ..support._io import (
    PathLike,
    as_path,
    atomic_write,
    check_format,
    format_tag,
    refuse_existing,
    require_file,
)

_FORMAT, _VERSION = "solution", 7
_TENSORS = (*ALLOCATION_FIELDS, "upper_bound", "status", "history")
_SYSTEM = ("power", "noise", "circuit_energy")
_MOST_MAT_BYTES = 2**31


def _arrays(solution: Solution) -> dict[str, np.ndarray]:
    stored = {name: getattr(solution, name) for name in (*_TENSORS, "ok")}
    arrays = {name: value.numpy(force=True) for name, value in stored.items() if value is not None}
    return arrays | {
        f"system_{name}": np.array(plain(value))
        for name, value in flat_fields(solution.system).items()
    }


def solution_version(solution: Solution) -> int:
    """The first version of the formats that would not misread `solution`."""
    told_by_name = solution.access == ("tdma" if solution.method == "tdma" else "sdma")
    emitters, antennas = solution.beams.shape[-2], solution.receivers.shape[-2]
    is_known = (
        told_by_name and emitters == antennas and (solution.access != "tdma" or antennas == 1)
    )
    return max(format_version(solution.system), 1 if is_known else 3)


def _header(solution: Solution) -> dict[str, Any]:
    return format_tag(_FORMAT, solution_version(solution)) | {
        "method": solution.method,
        "access": solution.access,
    }


def _write_npz(stream: BinaryIO, solution: Solution) -> None:
    np.savez(stream, **_header(solution), **_arrays(solution), allow_pickle=False)


def _write_mat(stream: BinaryIO, solution: Solution) -> None:
    from scipy.io import savemat

    arrays = _arrays(solution)
    if max(array.nbytes for array in arrays.values()) >= _MOST_MAT_BYTES:
        raise ValueError(
            "this solution is past the 2 GiB that a MAT variable holds; save it as .npz"
        )
    # MATLAB has no arrays of under two axes, so the true shapes go along.
    shapes = json.dumps({name: array.shape for name, array in arrays.items()})
    savemat(stream, _header(solution) | arrays | {"shapes": shapes}, oned_as="column")


def _write_csv(stream: BinaryIO, solution: Solution) -> None:
    columns = {"sample": np.arange(solution.rate.numel())} | solution.to_columns()
    system = flat_fields(solution.system)
    table = {
        f"system_{name}": json.dumps(plain(value))
        for name, value in system.items()
        if FIELDS[name].axis == "point"
    }
    table |= {f"system_{name}": system[name] for name in SETTINGS if name in system}
    header = table | _header(solution)
    text = io.TextIOWrapper(stream, "utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow([*columns, *header])
    writer.writerows([*row, *header.values()] for row in zip(*columns.values(), strict=True))
    text.detach()


_WRITERS = {".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}


def check_destination(path: Path, overwrite: bool) -> None:
    """Raise if `save_solution` would refuse `path`, so that no long solve is wasted."""
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(f"{path}: the name must end in {', '.join(_WRITERS)}")
    refuse_existing(path, overwrite)


def save_solution(solution: Solution, path: PathLike, *, overwrite: bool = False) -> None:
    """Save a solution atomically, with its system and a format version.

    Args:
        solution: Of any batch shape.
        path: A `.npz` or `.mat` file holds the whole solution. A `.csv` has one row per sample,
            without the matrices.
        overwrite: Whether an existing file may be replaced.

    Raises:
        FileExistsError: If the file exists, and `overwrite` is false.
        ValueError: If the name has another ending.

    Example:
        >>> import wpcn_torch as wpcn
        >>> wpcn.save_solution(wpcn.solve(wpcn.paper_channel()), "best.mat")
    """
    path = as_path(path)
    check_destination(path, overwrite)
    with atomic_write(path, overwrite) as stream:
        _WRITERS[path.suffix.lower()](stream, solution)


def _read(path: Path) -> dict[str, np.ndarray]:
    if path.suffix.lower() == ".npz":
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
            return dict(arrays)
    from scipy.io import loadmat

    stored = loadmat(path, appendmat=False)
    shapes = json.loads(stored["shapes"].item()) if "shapes" in stored else {}
    return stored | {name: stored[name].reshape(shape).copy() for name, shape in shapes.items()}


def load_solution(path: PathLike) -> Solution:
    """Open a solution that `save_solution` or `wpcn solve --out` wrote.

    Args:
        path: A `.npz` or `.mat` file, from this release or an earlier one.

    Returns:
        The `Solution`, on the CPU.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, of another kind, or from a later release.

    Example:
        >>> import wpcn_torch as wpcn
        >>> wpcn.save_solution(wpcn.solve(wpcn.paper_channel()), "best.npz")
        >>> round(float(wpcn.load_solution("best.npz").rate), 4)
        2.5919
    """
    path = as_path(path)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path}: only .npz and .mat files hold a whole solution")
    require_file(path)
    try:
        stored = _read(path)
    except Exception as error:
        raise ValueError(f"{path} is cut short or damaged: {error}") from error
    header = {name: stored[name].item() for name in ("format", "version") if name in stored}
    check_format(header, _FORMAT, _VERSION, path)
    needed = {*_TENSORS, "method", *(f"system_{name}" for name in _SYSTEM)} - {
        "history",
        "leftover",
    }
    if not any(name.startswith("system_harvester_") for name in stored):
        needed.add("system_efficiency")
    if missing := sorted(needed - stored.keys()):
        raise ValueError(f"{path} is damaged: it lacks {', '.join(missing)}")
    tensors: dict[str, Any] = {
        name: torch.from_numpy(stored[name]) for name in _TENSORS if name in stored
    }
    flat = {key.removeprefix("system_"): stored[key] for key in stored if key.startswith("system_")}
    refuse_unknown(flat, path)
    flat |= {name: flat[name].item() for name in SETTINGS if name in flat}
    words = {name: stored[name].item() for name in ("method", "access") if name in stored}
    return Solution(**tensors, **words, system=system_from(flat))
