"""The points of a sweep: each is a `Comparison`, or a user's own rates by name."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ..model._problem import as_tensor
from ..support._conversions import as_scalar
from ._comparison import Comparison
from ._report import Report, Results, confidence_half_width
from ._tables import as_text

Value = float | str  # of the swept parameter
Point = Comparison | dict[str, Tensor]
# For each parameter that `wpcn eval` can sweep: its axis in a plot, and its unit in a name.
AXES = {
    "antennas": ("Antennas M", ""),
    "users": ("Users K", ""),
    "power": ("Transmit power (dBm)", "dBm"),
    "distance": ("Distance of every user (m)", ""),
    "channel_error": ("Channel error (dB)", "dB"),
    "peak_power": ("Peak power of a user (dBm)", "dBm"),
    "beacons": ("Beacons", ""),
    "transmitter": ("Transmitter", ""),
}
# The columns of sweep.csv, after that of the swept value.
CSV_COLUMNS = {"format", "version", *(each.name for each in fields(Report) if each.compare)}


def checked_values(given: Iterable[Any]) -> list[Value]:
    """Return the swept values as plain numbers or words, in the order given."""
    values = [as_scalar(value) for value in given]
    for value in values:
        if not (
            isinstance(value, str) or (isinstance(value, int | float) and math.isfinite(value))
        ):
            raise ValueError(f"a swept value must be a finite number or text, got {value!r}")
    if not values:
        raise ValueError("a Sweep needs one or more values")
    if len({*map(as_text, values)}) < len(values):
        raise ValueError(f"a swept value is repeated among {values}")
    return values


def in_order(values: Iterable[Value]) -> list[Value]:
    """Put numbers in rising order. If there are words, all keep their order."""
    values = [*values]
    return values if any(isinstance(value, str) for value in values) else sorted(values)


def _checked_rates(value: Value, name: Any, given: Any) -> Tensor:
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise ValueError(f"at {value!r}, a method's name must be printable text, got {name!r}")
    what = f"at {value!r}, the rates of {name!r}"
    rates = as_tensor(given, what).detach().cpu()
    if rates.is_complex() or not rates.numel():
        raise ValueError(f"{what} must be one or more real numbers")
    rates = rates.to(torch.float64, copy=True).flatten()
    if bad := int((~rates.isfinite()).sum()):
        raise ValueError(
            f"{what} are NaN or infinite on {bad} of {len(rates)} samples; give 0 for a sample "
            "that the method fails on"
        )
    return rates


def checked_point(value: Value, given: Any) -> Point:
    """Return a comparison as it is, and a user's rates as `(N,)` copies in double precision."""
    if isinstance(given, Comparison):
        return given
    if not isinstance(given, Mapping) or not given:
        raise ValueError(
            f"at {value!r}, a Sweep needs the result of compare, or a dict from each method's name "
            f"to its rates, got {given!r}"
        )
    return {name: _checked_rates(value, name, rates) for name, rates in given.items()}


def results_of(point: Point) -> Results:
    """Summarise a point. Among a user's own rates, a 0 is taken for a failure."""
    if isinstance(point, Comparison):
        return point._results()
    reports = {
        name: Report(
            name=name,
            rates=rates,
            rate_mean=float(rates.mean()),
            rate_ci95=confidence_half_width(rates),
            failures=int((rates == 0).sum()),
        )
        for name, rates in point.items()
    }
    return Results(reports, {name: len(rates) for name, rates in point.items()})
