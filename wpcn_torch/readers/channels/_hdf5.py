"""HDF5 files: MATLAB's v7.3, Octave's -hdf5, and plain ones. The first two reverse their axes."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ._catalogue import MAX_DEPTH, Entry, elements, top_name, within

_NUMERIC = re.compile(r"double|single|u?int\d+")
_OCTAVE_NUMERIC = re.compile(r"(float )?(complex |u?int\d+ )?(matrix|scalar)")
_PARTS = ({"real", "imag"}, {"re", "im"}, {"r", "i"})
_MOST_CELLS = 2**20
_NOTHING = partial(np.empty, 0)


def _has_pairs(node: h5py.Dataset) -> bool:
    """Whether each element is an array (re, im)."""
    return node.dtype.shape == (2,) and node.dtype.base.kind in "iuf"


def _read(node: h5py.Dataset, reverse: bool) -> np.ndarray:
    stored = np.asarray(node[()])
    if _has_pairs(node):
        stored = stored[..., 0] + 1j * stored[..., 1]
    if names := stored.dtype.names:
        imaginary, real = sorted(names)
        parts, stored = (
            stored,
            np.empty(stored.shape, np.result_type(stored.dtype[real], np.complex64)),
        )
        stored.real, stored.imag = parts[real], parts[imaginary]
    return stored.T if reverse else stored


def _numbers(names: list[str], node: h5py.Dataset, reverse: bool) -> Entry:
    inner = () if _has_pairs(node) else node.dtype.shape  # elements may be arrays themselves
    shape, element = (*(node.shape or ()), *inner)[:: -1 if reverse else 1], node.dtype.base
    if node.external or node.is_virtual:
        return Entry(names, shape, _NOTHING, unusable="stored in another file")
    dtype = np.dtype(complex) if _has_pairs(node) or set(element.names or ()) in _PARTS else element
    return replace(Entry.of(names, shape, dtype, partial(_read, node, reverse)), matlab=reverse)


def _members(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    for name in group:
        # Other links lead into other files.
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _holds_references(node: Any) -> bool:
    is_dataset = isinstance(node, h5py.Dataset)
    return is_dataset and h5py.check_ref_dtype(node.dtype) is not None and node.size <= _MOST_CELLS


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _Walk:
    """Lists the arrays under a node. Of a cell array it opens only the cells that are asked for."""

    def __init__(self, file: h5py.File, from_matlab: bool, variable: str | None) -> None:
        self.file, self.from_matlab = file, from_matlab
        self.wanted = None if variable is None or ":" in variable else "".join(variable.split())

    def _cells(
        self, names: list[str], node: h5py.Dataset, brackets: str
    ) -> Iterator[tuple[list[str], Any]]:
        cells = list(elements(names, node[()].T, brackets))
        asked = [cell for cell in cells if self.wanted and self.wanted.startswith(tuple(cell[0]))]
        return ((inner, self.file[reference]) for inner, reference in asked or cells)

    def entries(self, names: list[str], node: Any, depth: int = 0) -> Iterator[Entry]:
        kind = _text(node.attrs.get("MATLAB_class", ""))
        if depth > MAX_DEPTH or "MATLAB_sparse" in node.attrs or isinstance(node, h5py.Datatype):
            yield Entry(names, (), _NOTHING, unusable="not a full numeric array")
        elif "OCTAVE_NEW_FORMAT" in node.attrs:
            yield from self._octave(names, node, depth)
        elif isinstance(node, h5py.Group):
            for field, member in _members(node):
                # A struct array keeps each field as references with no class of their own.
                if _holds_references(member) and "MATLAB_class" not in member.attrs:
                    for inner, element in self._cells(names, member, "()"):
                        yield from self.entries(within(inner, field), element, depth + 1)
                else:
                    yield from self.entries(within(names, field), member, depth + 1)
        elif node.attrs.get("MATLAB_empty"):
            yield Entry(names, (0,), _NOTHING)
        elif _holds_references(node):
            for inner, element in self._cells(names, node, "{}"):
                yield from self.entries(inner, element, depth + 1)
        elif kind and not _NUMERIC.fullmatch(kind):
            yield Entry(names, node.shape[::-1], _NOTHING, unusable=kind)
        else:
            yield _numbers(names, node, reverse=self.from_matlab or bool(kind))

    def _octave(self, names: list[str], group: h5py.Group, depth: int) -> Iterator[Entry]:
        """List the arrays of an Octave value, which is a group of its `type` and its `value`."""
        parts = dict(_members(group))
        kind, value = _text(parts["type"][()]), parts["value"]
        if kind == "cell":
            cells = dict(_members(value))
            by_index = {int(name[1:]): cell for name, cell in cells.items() if name != "dims"}
            for index in range(math.prod(cells["dims"][()].tolist()) if by_index else 0):
                yield from self.entries(
                    [f"{name}{{{index + 1}}}" for name in names], by_index[index], depth + 1
                )
        elif kind.endswith("struct") and isinstance(value, h5py.Group):
            for field, member in _members(value):
                yield from self.entries(within(names, field), member, depth + 1)
        elif _OCTAVE_NUMERIC.fullmatch(kind) and "OCTAVE_EMPTY_MATRIX" not in {
            *value.attrs,
            *group.attrs,
        }:
            # The first release knew these arrays only as H.value.
            yield _numbers([*names, *within(names, "value")], value, reverse=True)
        else:
            yield Entry(names, (), _NOTHING, unusable=kind)


def read_hdf5(path: Path, variable: str | None) -> Iterator[Entry]:
    """The arrays of the file. It stays open for as long as an entry can still be read."""
    with path.open("rb") as stream:
        from_matlab = stream.read(6) == b"MATLAB"
    file = h5py.File(path, "r")  # closes itself with the last of its nodes
    walk, members = _Walk(file, from_matlab, variable), dict(_members(file))
    asked = None if variable is None else top_name(variable)
    for name, node in members.items():
        if asked not in members or name == asked:
            yield from walk.entries([name], node)
