"""`wpcn.load_channels`."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from ...model._problem import Array, as_channels, as_tensor, check_size
from ...support._errors import warn_user
from ...support._io import PathLike, as_path, require_file
from .._cells import TOUCHSTONE_ADVICE
from ._arrays import read_npy, read_npz, read_pt
from ._axes import LIKE_SAMPLES, arrange, axis_names
from ._catalogue import Entry, Reader, choose
from ._hdf5 import read_hdf5
from ._matlab import read_mat
from ._text import read_table
from ._workbook import read_workbook

_READERS: dict[str, Reader] = {
    ".mat": read_mat,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
    ".xlsx": read_workbook,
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


def _read(
    path: Path, variable: str | None, axes: str | Sequence[str] | None
) -> tuple[Entry, Tensor]:
    """The array that is meant, and its values as `(samples, M, K, parts)`."""
    reader = _READERS.get(path.suffix.lower())
    if re.fullmatch(r"\.s\d+p|\.ts", path.suffix.lower()):
        raise ValueError(f"{path} {TOUCHSTONE_ADVICE}")
    if reader is None:
        raise ValueError(f"{path}: unknown kind of file; save it as one of {', '.join(_READERS)}")
    damaged = "" if reader is read_table else f" is cut short, damaged or not a {path.suffix} file"
    with _naming(path, damaged):
        entry = choose(list(reader(path, variable)), variable, path)
    with _naming(path, f", {entry}"):
        order, sizes = _arranged(entry, axes)
        check_size(*sizes[1:3])
    with _naming(path, damaged):
        return entry, as_tensor(entry.read(), "it").permute(order).reshape(sizes)


def _arranged(entry: Entry, axes: str | Sequence[str] | None) -> tuple[list[int], tuple[int, ...]]:
    """Do `arrange` for an entry. Stacked cells' axes may be named with or without the stack's."""
    inner = entry.shape[entry.stacks :]
    if named := entry.axes:
        usual = [*named, "antenna"] if named == ["user"] else named
        axes = usual if axes is None else axis_names(axes)
        own = ["sample" if name in LIKE_SAMPLES else name for name in axes[-len(inner) :]]
        if len(own) != len(inner) or own[: len(named)] != named:
            raise ValueError(
                f"its header makes its first axes {','.join(named)}; give --axes that "
                "begin so, with a name for each"
            )
    if not entry.stacks or (axes is not None and len(axis_names(axes)) > len(inner)):
        return arrange(entry.shape, axes, entry.matlab)
    order, (samples, *sizes) = arrange(inner, axes, entry.matlab)
    return [0, *(axis + 1 for axis in order)], (entry.shape[0] * samples, *sizes)


def _joined(parts: Tensor, name: str) -> Tensor:
    """`(samples, M, K)` from one part, or from the real and the imaginary ones."""
    if parts.shape[-1] == 1:
        channels = parts[..., 0]
    elif parts.is_complex() and parts.imag.any():
        raise ValueError(
            f"{name} is complex already, so it cannot hold real and imaginary parts apart"
        )
    else:
        single = parts.real.is_floating_point() and parts.real.element_size() < 8
        channels = torch.complex(
            *parts.real.to(torch.float32 if single else torch.float64).unbind(-1)
        )
    channels = as_channels(channels, name)
    return channels.to(torch.promote_types(channels.dtype, torch.complex64))


def load_channels(
    path: PathLike | Array,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    *,
    conjugate: bool = False,
    imaginary: str | None = None,
    quiet: bool = False,
) -> Tensor:
    """Read channels from a MAT, HDF5, Octave, `.npy`, `.npz`, `.pt`, `.xlsx` or text file.

    Args:
        path: The file, in which no code is ever run. Or else an array or a tensor, which is only
            arranged by `axes`, and keeps its graph and device.
        variable: The array's name, like `H`, `H_total{2}` or `data.H`; `H{:}` stacks all cells as
            samples. Needed only if the file holds several that could be channels.
        axes: The array's axes in order, like "antenna,user,sample"; for a MAT file, the order
            that MATLAB shows. Axes of length 1 may be left out. By default a matrix is antennas
            by users, and a 3-D NumPy or torch array is sample, antenna, user. An axis of real and
            imaginary parts is named complex; subcarrier, symbol and time count as sample.
        conjugate: Conjugate the values, for channels that were saved as hᴴ.
        imaginary: The array or sheet of the imaginary parts, if `variable` has only the real ones.
        quiet: Do not say on stderr how the file was read.

    Returns:
        `(samples, M, K)`; complex64 if the file is in single precision, else complex128.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, or could be read in more than one way. The message says
            which argument would settle it.

    Notes:
        **MAT files.** Strings, tables and other objects are passed over. `user{:}.channel` stacks a
        field of each cell. Octave's default text, `-hdf5` and `-v7` are read, but not `-binary`.
        The axes of an HDF5 data set are reversed only if MATLAB or Octave wrote it.

        **Torch files.** Name a tensor in a dictionary or a list like `data.h` or `list[0]`;
        `list[:]` stacks. NumPy arrays inside are refused, so save those as `.npz`.

        **Numbers in text.** They may look like `1+2i`, `(1+2j)`, `1 + 2i` or `2e-3i`, between
        commas, tabs, spaces, or semicolons with decimal commas. Thousands separators are read where
        they cannot be decimal marks. MATLAB's display is read, with its common factor and its
        "Columns 1 through 3". Each sheet of a workbook is read like text, and is a variable.

        **Layouts of text.** Paired columns are joined by their headers, such as `I1,Q1`,
        `h0_r,h0_i`, `ReH0,ImH0`, `mag,phase (deg)` or `S21 (dB),S21 (rad)`; dB is 20 log₁₀ of the
        amplitude. Blocks under `H =` and `G =` are variables, and equal blocks under `# sample 2`
        or `H(:,:,2) =` are samples. A long table has index columns headed `antenna`, `user` and
        perhaps `sample`, beside one complex value or a pair.

        **Other rows.** Titles, row names, remarks and empty rows are passed over, and a row of
        units joins its header. A row that begins with a name like `Total` or `Mean` is skipped with
        a warning, unless every row has such a name. A row that is in doubt is refused by its line.
        The same holds for a harvester's curve.

        **What is refused.** Text that could be misread: `1 +2i` between spaces, a phase without its
        unit, a real part without its partner, Touchstone text, and a formula with no stored value.
        Also an array of over 2²⁸ entries, and text of over 64 MiB. A real array with an axis of
        length 2 among three or more is read as real, with a warning.

    Example:
        >>> import numpy as np
        >>> import wpcn_torch as wpcn
        >>> np.save("H.npy", np.ones((6, 4, 100), complex))
        >>> tuple(wpcn.load_channels("H.npy", axes="antenna,user,sample", quiet=True).shape)
        (100, 6, 4)
    """
    if isinstance(path, str | os.PathLike):
        channels = _from_file(as_path(path), variable, axes, imaginary, conjugate, quiet)
    elif variable is not None or imaginary is not None:
        raise ValueError("variable and imaginary apply only to a file; for an array write axes=...")
    else:
        array = as_tensor(path, "the array")
        order, sizes = arrange(tuple(array.shape), axes, matlab=False)
        channels = _joined(array.permute(order).reshape(sizes), "the array")
    return (channels.conj() if conjugate else channels).resolve_conj().contiguous()


def _from_file(
    path: Path, variable: str | None, axes: str | Sequence[str] | None, imaginary: str | None,
    conjugate: bool, quiet: bool,
) -> Tensor:  # fmt: skip
    require_file(path)
    if imaginary is not None and variable in (None, imaginary):
        raise ValueError("along with imaginary, name the real parts' array as the variable")
    entry, parts = _read(path, variable, axes)
    described = str(entry)
    if imaginary is not None:
        other, more = _read(path, imaginary, axes)
        if other.shape != entry.shape or parts.shape[-1] > 1:
            raise ValueError(
                f"{path}: {entry} and {other} must have one shape, and no complex axis"
            )
        parts, described = torch.cat([parts, more], -1), f"{entry} + i {other}"
    channels = _joined(parts, f"{path}, {described},")
    inner = entry.shape[entry.stacks :]
    if (
        parts.shape[-1] == 1
        and not entry.is_complex
        and not entry.axes
        and len(entry.shape) > 2
        and 2 in inner
    ):
        warn_user(
            f"{path}: {entry} is real, and is read as such. If its axis of length 2 holds "
            "real and imaginary parts, name it "
            "complex in --axes (axes=), like --axes sample,complex,antenna,user"
        )
    if not quiet:
        counts = zip(channels.shape, ("sample", "antenna", "user"), strict=True)
        notes = [f"{count} {noun}{'s' * (count != 1)}" for count, noun in counts]
        notes += ["real-valued"] * (not channels.imag.any()) + ["conjugated"] * conjugate
        apart = [name for name in dict.fromkeys(axis_names(axes or ())) if name in LIKE_SAMPLES]
        tail = f"; each {' and '.join(apart)} is solved as its own sample" * bool(apart)
        print(f"{path}: read {described} as {', '.join(notes)}{tail}", file=sys.stderr)
    return channels


def load_links(
    path: PathLike,
    variable: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    downlink_file: PathLike | None = None,
    downlink_variable: str | None = None,
    imaginary: str | None = None,
    downlink_imaginary: str | None = None,
) -> tuple[Tensor, Tensor | None]:
    """h and g in double precision, as a command or a recipe names them; g is `None` if unnamed."""
    h = load_channels(path, variable, axes, conjugate=conjugate, imaginary=imaginary).to(
        torch.complex128
    )
    if downlink_file is None and downlink_variable is None:
        if downlink_imaginary is not None:
            raise ValueError("downlink_imaginary needs the real parts as downlink_variable")
        return h, None
    if imaginary is not None and downlink_imaginary is None:
        raise ValueError(
            "h has its imaginary parts apart; name those of g too, with --downlink-imaginary"
        )
    g = load_channels(
        downlink_file or path,
        downlink_variable,
        axes,
        conjugate=conjugate,
        imaginary=downlink_imaginary,
    )
    if g.shape[::2] != h.shape[::2]:
        raise ValueError(
            f"the uplink h and the downlink g do not match in samples and users: "
            f"(samples, antennas, users) are {tuple(h.shape)} and {tuple(g.shape)}"
        )
    return h, g.to(torch.complex128)
