"""Marks kernels, and compiles an entry point once that is worth the wait."""

import logging  # noqa: F401  (its own lock must be taken after ours, so it registers first)
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

from .._source import note_import
from ._notice import Notice, say_uncompiled

# A fork in another thread waits while this is held. A child that is forked during a compile, or an
# import that leads to one, would inherit locks that nobody releases.
no_fork = threading.RLock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release
    )
_TRIED_NUMBAS = ("0.68.",)
if numba.__version__.startswith(_TRIED_NUMBAS):
    from ._numba_internals import ENTRY_OPTIONS, KERNEL_OPTIONS, build
else:
    from ._numba_public import ENTRY_OPTIONS, KERNEL_OPTIONS, build

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_built: dict[Callable[..., None], Callable[..., None]] = {}
_not_stored: set[Callable[..., None]] = set()

# Compiling takes up to half a minute, so a process may first spend a little on running uncompiled.
UNCOMPILED_SECONDS = 4.0
_SLOWDOWN = 4000  # of a kernel as plain Python
_uncompiled_so_far = 0.0
_must_compile = ContextVar("must_compile", default=False)


class EntryPoint(NamedTuple):
    """What Python calls: `function(work, first, end, ...)` solves the samples in that range."""

    function: Callable[..., None]
    # `work` is an array of one of these, or is made from that. If None, no argument may be strided.
    record: type | None
    title: str  # what a user would call it
    compile_seconds: int = 1  # about


def kernel(function: Function) -> Function:
    """Lets entry points call `function`. From Python it still runs as it is written."""
    note_import(function.__code__.co_filename)
    return register_jitable(**KERNEL_OPTIONS | _ARITHMETIC)(function)


def summing_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that they use the processor's vector units."""
    note_import(function.__code__.co_filename)
    options = KERNEL_OPTIONS | _ARITHMETIC | {"fastmath": {"contract", "reassoc"}}
    return register_jitable(**options)(function)


def _any_layout(kind: Any) -> Any:
    """Relax a Numba type's memory layout, so that one compilation serves views too."""
    if isinstance(kind, numba.types.Array):
        return kind.copy(layout="A")
    if isinstance(kind, numba.types.BaseTuple):
        parts = [*map(_any_layout, kind.types)]  # type: ignore[attr-defined]
        return numba.types.BaseTuple.from_types(parts, getattr(kind, "instance_class", None))
    return kind


@contextmanager
def compiled_only() -> Iterator[None]:
    """Forbid uncompiled runs, for work that is timed or that must repeat to the last bit."""
    token = _must_compile.set(True)
    try:
        yield
    finally:
        _must_compile.reset(token)


def _arrays_in(value: Any) -> list[np.ndarray]:
    if isinstance(value, tuple):
        return [array for part in value for array in _arrays_in(part)]
    return [value] if isinstance(value, np.ndarray) else []


def uncompiled(entry: EntryPoint, work: Any, first: int, end: int, *arguments: Any) -> None:
    """Run the entry's function as plain Python, for as long as the process has time for that."""
    global _uncompiled_so_far
    before = [(array, array.copy()) for array in _arrays_in(arguments)]
    for one in range(first, end):
        is_overdue = _uncompiled_so_far > UNCOMPILED_SECONDS  # the estimate was too low
        if is_overdue and (code := compiled(entry, work, arguments, math.inf)):
            code(work, one, end, *arguments)
            return
        start = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                entry.function(work, one, one + 1, *arguments)
        except ArithmeticError:  # Python's own floats cannot divide by 0, as machine code does
            if (code := compiled(entry, work, arguments, math.inf)) is None:
                raise
            for array, saved in before:
                if array.tobytes() != saved.tobytes():  # an input may be read-only
                    array[...] = saved
            code(work, first, end, *arguments)
            return
        _uncompiled_so_far += time.perf_counter() - start


def compiled(
    entry: EntryPoint, work: Any, arguments: tuple[Any, ...], seconds: float
) -> Callable[..., None] | None:
    """The entry's function as machine code that lets go of the GIL.

    It is `None` if no code is stored, and `seconds` of compiled work are too few to compile for.
    Later calls must pass arrays of the same dtypes and ranks: to save time, they are not checked.
    """
    if entry.function in _built:
        return _built[entry.function]
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    may_compile = (
        _must_compile.get() or _uncompiled_so_far + _SLOWDOWN * seconds > UNCOMPILED_SECONDS
    )
    with no_fork:
        if entry.function not in _built and (may_compile or entry.function not in _not_stored):
            given = [*map(numba.typeof, (0, 0, *arguments))]
            if entry.record is not None:
                given = [*map(_any_layout, given)]
            options = ENTRY_OPTIONS | _ARITHMETIC | {"nogil": True}
            notice = Notice(entry.title, entry.compile_seconds) if may_compile else None
            code = build(entry.function, (numba.typeof(work), *given), options, notice)
            if code is None:
                _not_stored.add(entry.function)
                say_uncompiled()
            else:
                _built[entry.function] = code
    return _built.get(entry.function)
