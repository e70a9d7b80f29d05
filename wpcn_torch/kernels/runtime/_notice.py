"""What a user sees of a compile."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import NamedTuple

from ...support._printing import is_watched

unstored: set[str] = set()  # the titles of what this process compiled only for itself


def _say(text: str, end: str = "\n") -> None:
    if sys.stderr is not None:
        print(text, end=end, file=sys.stderr, flush=True)


@cache
def say_uncompiled() -> None:
    """Tell the user, once in a process, that a solver runs as plain Python."""
    _say(
        "wpcn: running the solver uncompiled, which is slow but will do for a small job; "
        "`wpcn compile` mends that for good"
    )


def say_not_stored(title: str) -> None:
    """Tell the user that compiled code could not be written to any cache."""
    unstored.add(title)
    _say(
        f"wpcn: cannot store {title}, so every process will compile it again; "
        "set NUMBA_CACHE_DIR to a folder that you can write to"
    )


@contextmanager
def _quiet_numba() -> Iterator[None]:
    """Keep Numba from logging 300,000 lines at DEBUG, unless its own logger asks for them."""
    logger = logging.getLogger("numba")
    level = logger.level
    logger.setLevel(level or logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _clock(line: str) -> Iterator[None]:
    """Show `line` with the seconds that have passed, rewritten every second."""
    start, is_done = time.monotonic(), threading.Event()

    def show(end: str) -> None:
        _say(f"\r{line}: {time.monotonic() - start:.0f} s", end)

    def tick() -> None:
        while not is_done.wait(1):
            show("")

    show("")
    ticker = threading.Thread(target=tick, daemon=True)
    with suppress(RuntimeError):  # there is no room for a thread
        ticker.start()
    try:
        yield
    finally:
        is_done.set()
        if ticker.is_alive():
            ticker.join()
        show("\n")


class Notice(NamedTuple):
    """What is to be compiled, and about how long that takes."""

    title: str
    seconds: int


@contextmanager
def compiling(notice: Notice, slowdown: int = 1) -> Iterator[None]:
    """Says what the wait is for, and shows the time passing to someone who watches."""
    line = (
        f"wpcn: compiling {notice.title} for this machine, which happens once and takes about "
        f"{slowdown * notice.seconds} s"
    )
    with _quiet_numba():
        if is_watched():
            with _clock(line):
                yield
        else:
            _say(line)
            yield
