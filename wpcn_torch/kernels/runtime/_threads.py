"""Runs an entry point over a batch, on several threads."""

import os
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

from ._compile import EntryPoint, compiled, uncompiled
from ._records import address_space, allocate

_PIECE_SECONDS = 2e-3  # of one call, between which a thread notices Ctrl-C
_LEAST_SHARED_SECONDS = 2e-4  # less work than this does not pay for waking a thread
_LARGE_SECONDS = 5e-4
# Under a limit on address space, helpers leave this much to the program, and this much for the
# stack and the heap of each thread: ours, and one of torch's.
_RESERVE_BYTES, _THREAD_BYTES = 2**29, 2**27

_spare_records: defaultdict[type, list[Any]] = defaultdict(list)


@cache
def _pool() -> ThreadPoolExecutor:
    """Return our own thread pool. Numba's fail in a forked child, or under several callers."""
    return ThreadPoolExecutor(4 * (os.cpu_count() or 1), "wpcn")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _take(pop: Callable[[], Any]) -> Any:
    """The next item or `None`, in one step, since another thread may want the same."""
    try:
        return pop()
    except IndexError:
        return None


def _records_for(kind: type, threads: int) -> list[Any]:
    """A record for each thread, or as many as there is room for."""
    records: list[Any] = []
    for _ in range(threads):
        record = _take(_spare_records[kind].pop)
        if record is None and not records:
            record = allocate(kind)
        elif record is None:
            try:
                with address_space(_RESERVE_BYTES + threads * _THREAD_BYTES):
                    record = allocate(kind)
            except MemoryError:
                break
        records.append(record)
    return records


def _on_a_helper(work: Callable[[Any], None], record: Any) -> Future[None]:
    """Run `work` on a thread of the pool. The future is cancelled if none could be started."""
    future: Future[None] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                work(record)
                future.set_result(None)
            except BaseException as error:
                future.set_exception(error)

    try:
        _pool().submit(run)
    except RuntimeError:  # the pool may have queued it all the same
        future.cancel()
    return future


def run_over(
    entry: EntryPoint,
    arguments: tuple[Any, ...],
    count: int,
    seconds_each: float,
    threads: int,
    work_of: Callable[[int, Any], Any] = lambda thread, record: record,
) -> None:
    """Call the entry with `(record, first, end, *arguments)` on pieces of `count` samples.

    `seconds_each` is about what a sample takes. `work_of` gives a thread's work, from its number
    and its record, where the entry needs scratch of the problem's own size.
    """
    threads = max(1, min(threads, count, int(count * seconds_each / _LEAST_SHARED_SECONDS)))
    size = max(1, min(int(_PIECE_SECONDS / seconds_each), -(-count // threads)))
    records = [None] * threads if entry.record is None else _records_for(entry.record, threads)
    works = [work_of(*numbered) for numbered in enumerate(records)]
    starts = deque(range(0, count, size))
    code = compiled(entry, works[0], arguments, count * seconds_each)
    call = code or partial(uncompiled, entry)
    if code is None:  # it holds the GIL, and notices Ctrl-C by itself
        works = works[:1]

    def work(record: Any) -> None:
        while (first := _take(starts.popleft)) is not None:
            call(record, first, min(first + size, count), *arguments)

    # One hard sample of a large size can take seconds, so the caller then stays free for Ctrl-C.
    waits = code is not None and seconds_each > _LARGE_SECONDS
    try:
        helpers = [_on_a_helper(work, record) for record in (works if waits else works[1:])]
        if not waits or helpers[0].cancelled():
            work(works[0])
        for helper in helpers:
            if not (helper.cancelled() if waits else helper.cancel()):
                helper.result()
    finally:
        starts.clear()
    if entry.record is not None:
        _spare_records[entry.record] += records
