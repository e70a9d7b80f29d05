"""The kernels' working memory: classes that stand for NumPy records.

A record is passed as one pointer, and nothing in it is counted or freed, which makes a call cheap
and quick to compile. Only the pages that a sample touches ever take up memory.
"""

import math
import mmap
from functools import cache
from typing import Annotated, Any, get_args

import numpy as np

MAX_ANTENNAS = 4096
MAX_USERS = 128
_SMALL_BYTES = 2**20
_PAD = 2  # rows whose length is a power of two would evict one another from the cache

Vector = Annotated[np.ndarray, "f8", (MAX_USERS,)]
ComplexVector = Annotated[np.ndarray, "c16", (MAX_USERS,)]
Indices = Annotated[np.ndarray, "i8", (MAX_USERS,)]
Matrix = Annotated[np.ndarray, "f8", (MAX_USERS, MAX_USERS + _PAD)]
ComplexMatrix = Annotated[np.ndarray, "c16", (MAX_USERS, MAX_USERS + _PAD)]
# A row for each user or beam, over the antennas.
Rows = Annotated[np.ndarray, "c16", (MAX_USERS, MAX_ANTENNAS + _PAD)]


@cache
def layout(kind: type) -> np.dtype:
    """The record type with the fields that `kind` annotates."""

    # Uncompiled, such a field would be read as NumPy's own attribute.
    assert not kind.__annotations__.keys() & set(dir(np.record)), kind

    def entry(hint: Any) -> Any:
        if get_args(hint):
            return get_args(hint)[1:]
        return hint if hint in (bool, int, float) else layout(hint)

    return np.dtype([(name, entry(hint)) for name, hint in kind.__annotations__.items()], True)


def address_space(size: int) -> mmap.mmap:
    """Reserve `size` bytes that take no memory until written. NumPy's would use huge pages."""
    try:
        return mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    except OSError as error:
        raise MemoryError(
            f"a solver needs {size >> 20} MB of address space, little of which it uses, and "
            "cannot get it; raise the limit on virtual memory (ulimit -v)"
        ) from error


def zeros(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """An array that takes up memory only where it is written."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _SMALL_BYTES:
        return np.zeros(shape, dtype)
    return np.frombuffer(address_space(size), dtype).reshape(shape)


def allocate(kind: type, shape: tuple[int, ...] = (1,)) -> Any:
    """Allocate an array of zeroed records with the fields of `kind`."""
    return zeros(shape, np.dtype((np.record, layout(kind))))
