"""`wpcn.load_channels`."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from .._problem import as_channels, as_tensor, check_size
from ..files._io import PathLike, require_file
from ._arrays import read_npy, read_npz, read_pt
from ._axes import arrange
from ._catalogue import Reader, choose
from ._matlab import read_mat
from ._text import read_table

_READERS: dict[str, Reader] = {
    ".mat": read_mat,
    ".npy": read_npy,
    ".npz": read_npz,
    ".pt": read_pt,
    ".pth": read_pt,
} | dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_table)


@contextmanager
def _naming(path: Path, fault: str) -> Iterator[None]:
    """Readers raise every kind of error on a bad file; make it one that names the file."""
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:
        if str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path}{fault}: {error}") from error


def load_channels(
    path: PathLike,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    *,
    conjugate: bool = False,
    quiet: bool = False,
) -> Tensor:
    """Read channels from a MAT (any version), `.npy`, `.npz`, `.pt` or text file.

    Args:
        path: The file. Nothing in it is ever unpickled.
        variable: The array's name, like `H`, `H_total{2}` or `data.H`. Needed only if the file
            holds several that could be channels.
        axes: The array's axes in order, like "antenna,user,sample"; for a MAT file, the order
            that MATLAB shows. Axes of length 1 may be left out. By default a matrix is antennas
            by users, and a 3-D NumPy or torch array is sample, antenna, user.
        conjugate: Conjugate the values, for channels that were saved as hᴴ.
        quiet: Do not say on stderr how the file was read.

    Returns:
        `(samples, M, K)`; complex64 if the file is in single precision, else complex128.
    """
    path = Path(path)
    require_file(path)
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise ValueError(
            f"{path}: unknown kind of file; the name must end in {', '.join(_READERS)}"
        )
    damaged = "" if reader is read_table else f" is cut short, damaged or not a {path.suffix} file"
    with _naming(path, damaged):
        entry = choose(list(reader(path, variable)), variable, path)
    with _naming(path, f", {entry}"):
        order, (samples, antennas, users) = arrange(entry.shape, axes, matlab=reader is read_mat)
        check_size(antennas, users)
    with _naming(path, damaged):
        stored = as_tensor(entry.read(), "it")
    channels = as_channels(
        stored.permute(order).reshape(samples, antennas, users), f"{path}, {entry},"
    )
    channels = channels.to(torch.promote_types(channels.dtype, torch.complex64))
    if not quiet:
        counts = zip((samples, antennas, users), ("sample", "antenna", "user"), strict=True)
        notes = [f"{count} {noun}{'s' * (count != 1)}" for count, noun in counts]
        notes += ["real-valued"] * (not channels.imag.any()) + ["conjugated"] * conjugate
        print(f"{path}: read {entry} as {', '.join(notes)}", file=sys.stderr)
    return (channels.conj() if conjugate else channels).resolve_conj().contiguous()


def load_links(
    path: PathLike,
    variable: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    downlink_file: PathLike | None = None,
    downlink_variable: str | None = None,
) -> tuple[Tensor, Tensor | None]:
    """h and g in double precision, as a command or a recipe names them; g is `None` if unnamed."""
    h = load_channels(path, variable, axes, conjugate=conjugate).to(torch.complex128)
    if downlink_file is None and downlink_variable is None:
        return h, None
    g = load_channels(downlink_file or path, downlink_variable, axes, conjugate=conjugate)
    if g.shape != h.shape:
        raise ValueError(
            f"the uplink h and the downlink g do not match: (samples, antennas, users) are "
            f"{tuple(h.shape)} and {tuple(g.shape)}"
        )
    return h, g.to(torch.complex128)
