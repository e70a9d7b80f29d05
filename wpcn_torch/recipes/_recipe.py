"""What a training run does."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from ..channels._observation import NOT_BOTH
from ..channels._scenario import Scenario
from ._settings import NO_CHANGE, Settings, SystemSettings
from ._source import ErrorSpan, ImportPath, PathText, Source

RECIPE_FILE = "recipe.yaml"  # in a run's folder


class Recipe(Settings):
    """The settings of a training run; docs/training.md explains each.

    Build one from keywords, with dictionaries for the nested parts, or with `Recipe.load`.
    """

    version: Literal[1, 2, 3, 4, 6] = 1
    seed: int = Field(default=0, ge=0)
    held_out_seed: int | None = Field(default=None, ge=0)
    network: str = "beam"
    network_arguments: dict[str, Any] = Field(default_factory=dict)
    initial_weights: PathText | None = None
    loss: str = Field(default="rate", pattern=r"^(rate|supervised|.+\..+)$")
    steps: int = Field(default=1500, ge=1)
    batch_size: int = Field(default=128, ge=1)
    learning_rate: float = Field(default=5e-3, gt=0, allow_inf_nan=False)
    gradient_clip: float | None = Field(default=None, gt=0)
    validations: int = Field(default=10, ge=1)
    validation_samples: int = Field(default=1024, ge=1)
    accelerator: Literal["cpu", "gpu"] = "cpu"
    precision: Literal["32-true", "64-true"] = "32-true"
    system: SystemSettings = NO_CHANGE
    channel_error: ErrorSpan | None = None
    observe: ImportPath | None = None
    error_draws: int | None = Field(default=None, ge=1)
    sources: tuple[Source, ...] = Field(default=(Source(scenario=Scenario()),), min_length=1)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        uncertain = self.channel_error or any(source.channel_error for source in self.sources)
        if uncertain and self.loss == "supervised":
            raise ValueError("labels know nothing of channel_error; train with loss: rate")
        if uncertain and self.observe:
            raise ValueError(NOT_BOTH)
        if self.error_draws and not uncertain:
            raise ValueError("error_draws applies only with a channel_error")
        return self
