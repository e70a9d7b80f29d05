"""Work that the processes of a `torchrun` share out."""

import atexit
import os
from collections.abc import Callable
from datetime import timedelta
from typing import NamedTuple

from torch import distributed

_PATIENCE = timedelta(days=30)  # one rank's share may take hours longer than another's


class Ranks(NamedTuple):
    """This process's place among those that share a job."""

    rank: int
    size: int
    wait_for_all: Callable[[], object]


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()


def _is_joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def joined_ranks() -> Ranks:
    """Find this process's place among those that it has joined. All of them must call this."""
    if not _is_joined():
        return Ranks(0, 1, lambda: None)
    group = distributed.new_group(backend="gloo", timeout=_PATIENCE)
    return Ranks(
        distributed.get_rank(), distributed.get_world_size(), lambda: distributed.barrier(group)
    )


def join_ranks() -> Ranks:
    """Join the other processes, if `torchrun` started any. Every one of them must call this."""
    if not _is_joined() and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        # The group stays until the end, since a second one could meet the first's stale addresses.
        distributed.init_process_group("gloo", timeout=_PATIENCE)
        atexit.register(_leave)
    return joined_ranks()
