"""Tells `maximise` when a solver inside its function returns 0 in place of a gradient."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class GradientWatch:
    """Records missing gradients. A forward pass hands it to its backward pass."""

    has_missing_gradient: bool = False
    wants_nan: bool = False  # in place of those zeros, to see which unknowns they reach

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Make this the watch of every forward pass inside the `with` block."""
        token = current_watch.set(self)
        try:
            yield
        finally:
            current_watch.reset(token)


current_watch: ContextVar[GradientWatch | None] = ContextVar("current_watch", default=None)


def gradient_placeholder(watch: GradientWatch | None) -> float:
    """Return what stands for a gradient that cannot be trusted: 0, or NaN on request."""
    return math.nan if watch is not None and watch.wants_nan else 0.0


def note_missing_gradient(watch: GradientWatch | None) -> bool:
    """Tell the `watch` that a gradient is missing. Return true if the user must be warned."""
    if watch is not None:
        watch.has_missing_gradient = True
    return gradient_placeholder(watch) == 0
