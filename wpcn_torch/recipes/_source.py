"""How a recipe says where channels come from, and under which conditions they are solved."""

import math
from pathlib import Path
from typing import Annotated, Any, Self

import torch
from pydantic import BeforeValidator, Field, model_validator
from torch import Tensor

from ..channels._scenario import Scenario, warn_if_undescribed
from ..model._values import checked
from ..readers.channels._axes import FILE_KEYS
from ._settings import NO_CHANGE, Settings, SystemSettings

VARIED_KEYS = ("noise_spread_db", "power_spread_db", "weight_spread_db", "tau")


def _as_span(given: Any, read: Any) -> Any:
    if not isinstance(given, list | tuple):
        return read(given)
    if len(given) == 1:
        return read(given[0])
    if len(span := [read(end) for end in given]) != 2 or span[0] > span[1]:
        raise ValueError(f"a range must be [lowest, highest], got {list(given)}")
    return span


def as_error(given: Any) -> float:
    """One channel error, as a ratio."""
    if isinstance(ratio := checked(given, "channel_error"), Tensor):
        raise ValueError(f"channel_error must be one number here, got {given!r}")
    return ratio


def _as_import_path(given: Any) -> str:
    if not isinstance(given, str) or "." not in given:
        hint = "; pass a function itself to train or compare" * callable(given)
        raise ValueError(f"must be an import path like my_code.my_function, got {given!r}{hint}")
    return given


PathText = Annotated[
    str, BeforeValidator(lambda value: str(value) if isinstance(value, Path) else value)
]
ImportPath = Annotated[str, BeforeValidator(_as_import_path)]
ErrorSpan = Annotated[
    float | tuple[float, float], BeforeValidator(lambda given: _as_span(given, as_error))
]
_Share = Annotated[float, Field(gt=0, lt=1)]
_TauSpan = Annotated[
    _Share | tuple[_Share, _Share], BeforeValidator(lambda given: _as_span(given, float))
]


class Source(Settings):
    """Where channels come from: exactly one of `scenario`, `dataset` and `file`."""

    scenario: Scenario | None = None
    dataset: PathText | None = None
    file: PathText | None = None
    variable: str | None = None
    axes: str | None = None
    conjugate: bool = False
    imaginary: str | None = None
    downlink_file: PathText | None = None
    downlink_variable: str | None = None
    downlink_imaginary: str | None = None
    system: SystemSettings = NO_CHANGE
    noise_spread_db: float = Field(default=0.0, ge=0, le=200)
    power_spread_db: float | None = Field(default=None, ge=0, le=200)
    weight_spread_db: float | None = Field(default=None, ge=0, le=30)
    tau: _TauSpan | None = None
    channel_error: ErrorSpan | None = None
    samples_per_batch: int | None = Field(default=None, ge=1)

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if [self.scenario, self.dataset, self.file].count(None) != 2:
            raise ValueError("a source needs exactly one of scenario, dataset and file")
        if self.scenario is not None:
            warn_if_undescribed(self.scenario, "a stored recipe")
        if self.file is None and (stray := [key for key in FILE_KEYS if getattr(self, key)]):
            raise ValueError(f"{stray[0]} applies only to a file")
        return self


def draw_conditions(
    source: Source,
    fields: dict[str, Tensor],
    error: ErrorSpan | None,
    shape: tuple[int, ...],
    generator: torch.Generator,
) -> dict[str, Tensor]:
    """The system's flat `fields`, `fixed_tau` and `channel_error`, for `shape` = (B, K)."""

    def uniform(span: Any, size: tuple[int, ...] = shape[:1]) -> Tensor:
        low, high = span if isinstance(span, tuple) else (span, span)
        return low + (high - low) * torch.rand(
            size, generator=generator, dtype=torch.float64, device=generator.device
        )

    drawn = dict(fields)
    for name, spread, size in (
        ("noise", source.noise_spread_db, shape[:1]),
        ("power", source.power_spread_db, shape[:1]),
        ("rate_weights", source.weight_spread_db, shape),
    ):
        if spread:
            drawn[name] = (
                fields.get(name, 1) * (uniform((-1, 1), size) * (spread * math.log(10) / 10)).exp()
            )
    if source.tau is not None:
        drawn["fixed_tau"] = uniform(source.tau)
    if error:  # a range is uniform in the error's amplitude, so that it can start at 0
        ends = error if isinstance(error, tuple) else (error, error)
        drawn["channel_error"] = uniform(tuple(map(math.sqrt, ends))).square()
    return drawn
