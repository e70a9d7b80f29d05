"""Checks the numbers that describe a system."""

import math
from dataclasses import FrozenInstanceError
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support._conversions import array_or_tensor
from ..support._errors import OutOfRange
from ..support._transforms import is_mapped
from ..support._units import to_si
from ._fields import HARVESTER, QUANTITIES

Value = float | Tensor
Given = float | str | Tensor | np.ndarray | list[Any] | tuple[Any, ...]

_HINTS = {
    "W": ": a bare number is in watts; for dBm write {:g}dBm",
    "dB": ": a bare number is a ratio; for decibels write {:g}dB",
}


class Frozen:
    """A dataclass whose fields are fixed, but for swapping a tensor for another of its shape.

    Lightning moves, casts and hooks tensors that way, and refuses a plain frozen dataclass.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        held = vars(self).get(name, value)
        if isinstance(held, Tensor):
            allowed = isinstance(value, Tensor) and value.shape == held.shape
        else:
            allowed = type(value) is type(held) and (isinstance(held, Frozen) or value == held)
        if not allowed or name not in getattr(self, "__dataclass_fields__", ()):
            raise FrozenInstanceError(f"cannot assign to {name!r}; use dataclasses.replace")
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete {name!r}")


def as_real(value: Any, name: str) -> float | Tensor:
    """A Python number as a float; a tensor, array or list as a real tensor."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    given = value if isinstance(value, Tensor) else array_or_tensor(value, name)
    if not isinstance(given, Tensor):
        if given.dtype.kind not in "iuf":
            raise ValueError(f"{name} must be a real number or array, got {value!r}")
        return float(given) if given.ndim == 0 else torch.from_numpy(given.astype(np.float64))
    if given.is_complex() or given.dtype == torch.bool:
        raise ValueError(f"{name} must be real, got a {given.dtype} tensor")
    return given


def extremes(value: float | Tensor) -> tuple[float, ...]:
    """The least and the greatest entry (NaN if there is one); nothing for an empty tensor."""
    if not isinstance(value, Tensor):
        return (value,)
    return (
        tuple(map(float, value.detach().aminmax()))
        if value.numel() and not (value.is_meta or is_mapped(value))
        else ()
    )


def checked(value: Given, name: str) -> Value:
    """The quantity `name` in SI units and within its range, from numbers or text with units."""
    field, shown = QUANTITIES[name], name.removeprefix(HARVESTER)

    def read(entry: Any) -> Any:
        return to_si(entry, shown, field.unit, field.example) if isinstance(entry, str) else entry

    # Commas separate users. In a number with a unit, one may be a decimal mark, and is refused.
    if isinstance(value, str) and name == "rate_weights":
        value = value.split(",")
    number = as_real([*map(read, value)] if isinstance(value, list | tuple) else read(value), shown)
    check_range(name, number)
    return number


def plain(value: Value) -> Any:
    """`value` as a number or as lists."""
    return value.tolist() if isinstance(value, Tensor) else value


def check_range(name: str, value: Value) -> None:
    """Raise `ValueError` unless every entry suits the field `name`."""
    field, name = QUANTITIES[name], name.removeprefix(HARVESTER)
    for entry in extremes(value):
        if not math.isfinite(entry):
            raise OutOfRange(f"{name} must be finite, got {entry}", value * 0 != 0)
        if field.unit == "%" and not 0 < entry <= 1:
            wrong = (value <= 0) | (value > 1)
            raise OutOfRange(
                f"{name} must be in (0, 1], like {field.example}, got {entry:g}", wrong
            )
        if entry < 0 or (entry == 0 and not field.may_be_zero):
            least = (
                f"0{' joules' * (field.unit == 'J')} or more" if field.may_be_zero else "positive"
            )
            hint = _HINTS.get(field.unit, "").format(entry)
            wrong = value < 0 if field.may_be_zero else value <= 0
            raise OutOfRange(f"{name} must be {least}, got {entry:g}{hint}", wrong)
        if entry == 0 and name == "rate_weights":
            _refuse_empty_samples(torch.atleast_1d(torch.as_tensor(value)) == 0)


def _refuse_empty_samples(is_absent: Tensor) -> None:
    if (is_empty := is_absent.all(-1, keepdim=True)).any():
        raise OutOfRange(
            "rate_weights must be positive for at least one user of each sample, since a weight "
            "of 0 means that the user is absent",
            is_empty.expand_as(is_absent),
        )
