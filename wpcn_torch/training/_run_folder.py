"""A run's folder: whether it may be used or resumed, and the lock on it."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock

from ..recipes._recipe import RECIPE_FILE, Recipe
from ..recipes._settings import as_stored
from ..support._io import LOCK_FILE, refuse_used_folder

METRICS_FILE, LOG_FOLDER, INITIAL_FILE = "metrics.json", "tensorboard", "initial.safetensors"
# What earlier releases recorded in place of a name, so that there is nothing to compare.
_UNNAMED = ("functools.partial", "torch._dynamo.eval_frame.OptimizedModule")
_MAY_CHANGE = {"version", "initial_weights", "accelerator"}  # when a run is resumed
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


def check_folder(folder: Path, resume: bool, *recipes: Recipe) -> None:
    """Raise unless the folder is free, or is to be resumed with what one of the `recipes` says."""
    if not (folder / RECIPE_FILE).exists():
        refuse_used_folder(folder)
    elif not resume:
        raise FileExistsError(
            f"{folder} already holds a run; choose another folder, or resume it (--resume)"
        )
    else:
        stored, *asked = map(as_stored, (Recipe.load(folder / RECIPE_FILE), *recipes))
        keys = sorted({*stored, *asked[0]} - _MAY_CHANGE)
        if different := [
            key
            for key in keys
            if stored.get(key) not in _UNNAMED
            and all(stored.get(key) != one.get(key) for one in asked)
        ]:
            raise ValueError(
                f"the run in {folder} has other {', '.join(different)}, so it cannot be resumed"
            )


def stored_network(folder: Path) -> dict[str, Any]:
    return Recipe.load(folder / RECIPE_FILE).model_dump(include={"network", "network_arguments"})


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Lock the run's folder. The operating system frees the lock however the process ends."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            # A soft lock would outlive a run that is killed on another host.
            lock = filelock.FileLock(folder / LOCK_FILE, timeout=0, fallback_to_soft=False)
            stack.enter_context(lock)
        except filelock.Timeout:
            raise BlockingIOError(f"another process is training in {folder}") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            warnings.warn(
                f"{folder} is on a file system without locks; start only one run in it",
                stacklevel=1,
            )
        yield
