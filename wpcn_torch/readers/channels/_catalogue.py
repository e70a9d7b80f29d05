"""What a file holds, known from its headers, and the choice of one array among it."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...model._problem import Array, as_tensor

MAX_ENTRIES = 2**28  # 4 GiB as complex128
MAX_DEPTH = 8  # of cells, structs and dictionaries; also ends a cycle of references
_MOST_LISTED = 12
_INDEX = r"[\d,]+"
_LAST_INDEX = re.compile(r"(.*[{(\[])\d+([})\]][^{(\[]*)")
_LIKE_A_CHANNEL = re.compile(
    r"(?i)[hg](?:\d*|_.*|[ud]l|mat|est|hat|true|r|i|re|im|real|imag)|.*(?:chan|csi).*|ch"
)


def elements(names: list[str], array: np.ndarray, brackets: str) -> Iterator[tuple[list[str], Any]]:
    """Each element of a cell or struct array, named by its linear index and by its subscripts."""
    for position, element in enumerate(array.ravel("F")):
        subscripts = ",".join(str(i + 1) for i in np.unravel_index(position, array.shape, "F"))
        indices = [brackets[0] + index + brackets[1] for index in (str(position + 1), subscripts)]
        if array.size == 1 and brackets == "()":
            indices.insert(0, "")
        yield [name + index for name in names for index in indices], element


def within(names: list[str], field: str) -> list[str]:
    """The names of a field of a struct."""
    return [f"{name}.{field}" for name in names]


def top_name(variable: str) -> str:
    """The variable of the file that a name like `data.H{2}` lies in."""
    return re.split(r"[.({\s/]", variable.strip().lstrip("/"))[0]


@dataclass
class Entry:
    """One array of a file, not yet read."""

    names: list[str]  # the first is shown, and any may be asked for
    shape: tuple[int, ...]
    read: Callable[[], Array]
    is_complex: bool = False
    unusable: str = ""  # what it is instead, if it is not numbers
    is_faulty: bool = False  # whether it may have been meant as numbers all the same
    matlab: bool = False  # whether MATLAB's habits with axes apply
    axes: list[str] | None = None  # the first ones, if the file itself names them
    stacks: int = 0  # how many leading axes run over cells or blocks

    @staticmethod
    def of(
        names: list[str], shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], Array]
    ) -> "Entry":
        """An entry judged by its NumPy dtype."""
        kinds = {
            "O": "an object array, which is never unpickled",
            "b": "logical",
            "U": "text",
            "S": "text",
        }
        unusable = "" if dtype.kind in "iufc" else kinds.get(dtype.kind, f"of type {dtype}")
        return Entry(names, tuple(shape), read, dtype.kind == "c", unusable)

    @staticmethod
    def holding(names: list[str], array: np.ndarray, axes: list[str] | None = None) -> "Entry":
        """An entry for a table that has been read already."""
        return Entry(names, array.shape, lambda: array, bool(array.imag.any()), axes=axes)

    @staticmethod
    def stacked(names: list[str], parts: list["Entry"]) -> "Entry":
        """Arrays of one shape along a new first axis, which is one of samples."""

        def read() -> torch.Tensor:
            return torch.stack([as_tensor(part.read(), part.names[0]) for part in parts])

        first, is_complex = parts[0], any(part.is_complex for part in parts)
        return replace(
            first,
            names=names,
            shape=(len(parts), *first.shape),
            read=read,
            is_complex=is_complex,
            stacks=first.stacks + 1,
        )

    def __str__(self) -> str:
        return f"{self.names[0]} ({'x'.join(map(str, self.shape)) or 'scalar'})"


Reader = Callable[[Path, str | None], Iterator[Entry]]


def _listing(entries: list[Entry]) -> str:
    more = f" and {len(entries) - _MOST_LISTED} more" if len(entries) > _MOST_LISTED else ""
    return ", ".join(map(str, entries[:_MOST_LISTED])) + more


def _plausible(entries: list[Entry]) -> list[Entry]:
    """Keep the arrays that could be channels. Scalars and real vectors are usually settings."""

    def is_named_so(entry: Entry) -> bool:
        return _LIKE_A_CHANNEL.fullmatch(re.split(r"[./]", entry.names[0])[-1]) is not None

    likely = [e for e in entries if e.is_complex or sum(size > 1 for size in e.shape) > 1]
    if len(likely) == 1 and not likely[0].is_complex and not is_named_so(likely[0]):
        return [e for e in entries if e is likely[0] or (is_named_so(e) and math.prod(e.shape) > 1)]
    return likely or entries


def _stack(entries: list[Entry], wanted: str, path: Path) -> list[Entry]:
    """The one entry for a name like H{:} or user{:}.channel, if anything matches it."""
    pattern = re.compile(re.escape(wanted).replace(":", _INDEX))
    parts = [entry for entry in entries if any(map(pattern.fullmatch, entry.names))]
    for part in parts:
        if part.unusable or part.shape != parts[0].shape:
            raise ValueError(
                f"{path}: {wanted} cannot be one batch, since {part} is "
                f"{part.unusable or f'unlike {parts[0]}'}; choose one with --variable"
            )
    return [Entry.stacked([wanted], parts)] if parts else []


def _as_batch(entries: list[Entry]) -> str | None:
    """The name with a colon that takes in all these entries, if they are alike and there is one."""
    names = {
        match.expand(r"\1:\2") if (match := _LAST_INDEX.fullmatch(entry.names[0])) else None
        for entry in entries
    }
    return names.pop() if len(names) == 1 and len({entry.shape for entry in entries}) == 1 else None


def _named(entries: list[Entry], usable: list[Entry], variable: str, path: Path) -> Entry:
    wanted = "".join(variable.split())
    found = [
        entry
        for entry in entries
        if {variable, wanted, wanted.strip("/").replace("/", ".")} & set(entry.names)
    ]
    if found := found or (_stack(entries, wanted, path) if ":" in wanted else []):
        return found[0]
    inside = [e for e in usable if e.names[0].startswith(tuple(wanted + c for c in "{(.["))]
    batch = _as_batch(inside)
    problem = f"{variable!r} holds several things" if inside else f"there is no {variable!r}"
    choices = f"{batch} for all of " * bool(batch) + (_listing(inside or usable) or "nothing")
    raise ValueError(f"{path}: {problem}; choose --variable from {choices}")


def choose(entries: list[Entry], variable: str | None, path: Path) -> Entry:
    """The entry named `variable`, or else the only one that could be channels."""
    usable = [entry for entry in entries if not entry.unusable and all(entry.shape)]
    if variable is not None:
        entry = _named(entries, usable, variable, path)
    else:
        found = _plausible(usable) + [entry for entry in entries if entry.is_faulty] or entries[:1]
        if not found:
            raise ValueError(f"{path} holds no array")
        batch = _as_batch(found) if len(found) > 1 else None
        if batch == "[:]":  # the file is one list, so nothing else can be meant
            found = _stack(found, batch, path)
        if len(found) > 1:
            hint = f"; or all as a batch, with {batch}" * bool(batch)
            raise ValueError(
                f"{path} holds several arrays; choose one with --variable: {_listing(found)}{hint}"
            )
        entry = found[0]
    if entry.unusable or not all(entry.shape):
        raise ValueError(
            f"{path}: {entry} is {entry.unusable or 'empty'}; channels must be numbers"
        )
    if math.prod(entry.shape) > MAX_ENTRIES:
        raise ValueError(f"{path}: {entry} is past the limit of {MAX_ENTRIES:,} entries; split it")
    return entry
