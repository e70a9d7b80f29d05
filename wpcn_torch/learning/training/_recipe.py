"""What a training run does."""

from typing import Any, Literal

from pydantic import Field

from ...channels._scenario import Scenario
from ...files._settings import NO_CHANGE, Settings, SystemSettings
from ..data._sources import Source


class Recipe(Settings):
    """The settings of a training run; docs/training.md explains each.

    Build one from keywords, with dictionaries for the nested parts, or with `Recipe.load`.
    """

    version: Literal[1] = 1
    seed: int = Field(default=0, ge=0)
    network: str = "beam"
    network_arguments: dict[str, Any] = Field(default_factory=dict)
    loss: Literal["rate", "supervised"] = "rate"
    steps: int = Field(default=1500, ge=1)
    batch_size: int = Field(default=128, ge=1)
    learning_rate: float = Field(default=5e-3, gt=0, allow_inf_nan=False)
    validations: int = Field(default=10, ge=1)
    validation_samples: int = Field(default=1024, ge=1)
    accelerator: Literal["cpu", "gpu"] = "cpu"
    precision: Literal["32-true", "64-true"] = "32-true"
    system: SystemSettings = NO_CHANGE
    sources: tuple[Source, ...] = Field(default=(Source(scenario=Scenario()),), min_length=1)
