"""Errors of our own, which callers tell apart from a `ValueError` in the user's code."""

from torch import Tensor


class Unsupported(ValueError):
    """A method refuses a system, a size or an option that is valid in itself."""


class OutOfRange(ValueError):
    """A number that the model cannot take. `wrong` marks the entries of the checked tensor."""

    def __init__(self, message: str, wrong: Tensor | bool | None = None) -> None:
        super().__init__(message)
        self.wrong = wrong if isinstance(wrong, Tensor) else None
