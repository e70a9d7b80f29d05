"""Our own errors, and warnings that point at the user's line however deep they arise."""

import contextlib
import inspect
import sysconfig
import traceback
import warnings
from pathlib import Path

import torch
from torch import Tensor

_LIBRARIES = Path(sysconfig.get_path("purelib"))
# Decorators of torch and of contextlib may stand between, and so may Lightning's loops.
_NOT_THE_USERS = (
    Path(__file__).parents[1],
    Path(torch.__file__).parent,
    Path(contextlib.__file__),
    _LIBRARIES / "lightning",
)


def _is_the_users(filename: str) -> bool:
    return not any(map(Path(filename).is_relative_to, _NOT_THE_USERS))


def users_line(error: BaseException) -> traceback.FrameSummary:
    """The innermost line of the user's code that `error` came through, or else where it arose.

    An installed library is not the user's code, unless nothing else is.
    """
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if _is_the_users(frame.filename)]
    own = [frame for frame in outside if not Path(frame.filename).is_relative_to(_LIBRARIES)]
    return (own or outside or frames)[-1]


def warn_user(message: str) -> None:
    """Issue a `UserWarning` that names the innermost line of the user's own code."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and not _is_the_users(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class Unsupported(ValueError):
    """A method refuses a system, a size or an option that is valid in itself.

    Callers tell it apart from a `ValueError` that a bug in the user's code raises.
    """


class OutOfRange(ValueError):
    """A number that the model cannot take. `wrong` marks the entries of the checked tensor."""

    def __init__(self, message: str, wrong: Tensor | bool | None = None) -> None:
        super().__init__(message)
        self.wrong = wrong if isinstance(wrong, Tensor) else None
