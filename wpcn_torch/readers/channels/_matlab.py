"""MAT files. Names and shapes are those that MATLAB shows."""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ._catalogue import MAX_DEPTH, MAX_ENTRIES, Entry, elements, top_name, within
from ._hdf5 import read_hdf5
from ._text import read_table

_HEADER_BYTES, _TAG_BYTES, _PEEK_BYTES = 128, 8, 4096
_COMPRESSED, _OPAQUE = 15, 17  # the codes of a zipped variable, and of the class of objects
_OBJECT = "a MATLAB object, such as a string or a table"


def _walk_v5(names: list[str], value: Any, depth: int = 0) -> Iterator[Entry]:
    if type(value) is not np.ndarray or depth > MAX_DEPTH:
        yield Entry(
            names,
            getattr(value, "shape", ()),
            partial(np.empty, 0),
            unusable="not a full numeric array",
        )
    elif value.dtype.names:
        for inner, record in elements(names, value, "()"):
            for field in value.dtype.names:
                yield from _walk_v5(within(inner, field), record[field], depth + 1)
    elif value.dtype.kind == "O":
        for inner, element in elements(names, value, "{}"):
            yield from _walk_v5(inner, element, depth + 1)
    else:
        yield Entry.of(names, value.shape, value.dtype, lambda: value)


def _variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """List the variables as `whosmat` does, but without failing on a string, table or datetime."""
    from scipy.io import whosmat
    from scipy.io.matlab import matfile_version

    with path.open("rb") as stream:
        if matfile_version(stream)[0] == 0:
            yield from whosmat(stream)
            return
        stream.seek(0)
        header, end = stream.read(_HEADER_BYTES), path.stat().st_size
        order = "<" if header.endswith(b"IM") else ">"
        while tag := stream.read(_TAG_BYTES):
            kind, size = struct.unpack(f"{order}II", tag)
            following, body = stream.tell() + size, stream.read(min(size, _PEEK_BYTES))
            if following > end:
                raise ValueError("a variable runs past the end of the file")
            start = (
                zlib.decompressobj().decompress(body, _PEEK_BYTES)
                if kind == _COMPRESSED
                else tag + body
            )
            if struct.unpack_from(f"{order}I", start, 2 * _TAG_BYTES)[0] & 0xFF == _OPAQUE:
                name = re.search(rb"[A-Za-z]\w*", start[3 * _TAG_BYTES + 4 :])
                yield name[0].decode() if name else "__", (), _OBJECT
            else:
                yield from whosmat(io.BytesIO(header + start))[:1]
            stream.seek(following)


def _read_v5(path: Path, variable: str | None) -> Iterator[Entry]:
    from scipy.io import loadmat

    def load(name: str) -> np.ndarray:
        return loadmat(path, variable_names=[name], appendmat=False)[name]

    for name, shape, kind in _variables(path):
        if kind in ("logical", "char", "sparse", _OBJECT) or name.startswith("__"):
            yield Entry([name], shape, partial(load, name), unusable=kind)
        elif (variable is not None and top_name(variable) != name) or math.prod(
            shape
        ) > MAX_ENTRIES:
            yield Entry([name], shape, partial(load, name))
        else:
            yield from _walk_v5([name], load(name))


def read_mat(path: Path, variable: str | None) -> Iterator[Entry]:
    """The arrays of a MAT file of any version or of Octave's, also those in cells and structs."""
    with path.open("rb") as stream:
        start = stream.read(_HEADER_BYTES)
    if h5py.is_hdf5(path):
        return read_hdf5(path, variable)
    if start.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise ValueError(
            f"{path} is in Octave's -binary or -zip format, which is not read; save it "
            "with `save -v7`"
        )
    if start.isascii() and b"\0" not in start and not b"MATLAB".startswith(start[:6]):
        return read_table(path, variable)  # Octave's default, or `save -ascii`
    return (replace(entry, matlab=True) for entry in _read_v5(path, variable))
