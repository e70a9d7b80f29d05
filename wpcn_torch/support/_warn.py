"""A warning that points at the user's own line, however deep in the package it arises."""

import contextlib
import inspect
import warnings
from pathlib import Path

import torch

# Decorators of torch and of contextlib may stand between.
_NOT_THE_USERS = Path(__file__).parents[1], Path(torch.__file__).parent, Path(contextlib.__file__)


def warn_user(message: str) -> None:
    """As a `UserWarning`."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and any(
        map(Path(frame.f_code.co_filename).is_relative_to, _NOT_THE_USERS)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
