"""A warning that points at the user's own line, however deep in the package it arises."""

import inspect
import warnings
from pathlib import Path

import torch

# torch may stand between, where it keeps a function from being compiled.
_NOT_THE_USERS = Path(__file__).parents[1], Path(torch.__file__).parent


def warn_user(message: str) -> None:
    """As a `UserWarning`."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and any(
        map(Path(frame.f_code.co_filename).is_relative_to, _NOT_THE_USERS)
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
