"""Tells a search when a solver inside its function gives 0 for a gradient that it does not have."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Watch:
    """A forward pass hands it to its backward pass, which may run on another thread."""

    has_withheld: bool = False
    wants_nan: bool = False  # in place of those zeros, to see which unknowns they reach

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Over the forward passes within."""
        token = current_watch.set(self)
        try:
            yield
        finally:
            current_watch.reset(token)


current_watch: ContextVar[Watch | None] = ContextVar("current_watch", default=None)


def stand_in(watch: Watch | None) -> float:
    """For a gradient that cannot be trusted."""
    return math.nan if watch is not None and watch.wants_nan else 0.0


def note_withheld(watch: Watch | None) -> bool:
    """Tell the `watch` of such a gradient. True if the user must be warned too."""
    if watch is not None:
        watch.has_withheld = True
    return stand_in(watch) == 0
