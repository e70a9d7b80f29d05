"""The settings of a training run."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from ..channels._observation import NOT_BOTH
from ..channels._scenario import Scenario
from ._settings import NO_CHANGE, Settings, SystemSettings
from ._source import ErrorSpan, ImportPath, PathText, Source

RECIPE_FILE = "recipe.yaml"  # in a run's folder


class Recipe(Settings):
    """The settings of a training run.

    Build one from keywords, with dictionaries for the nested parts, or with `Recipe.load`.

    Args:
        version: The format's version. It is raised to what the keys in use need.
        seed: Seeds the first weights, the batches and the held-out channels.
        held_out_seed: Seeds the validation and test channels instead, so that runs can share them.
        network: "steering", "projecting", "beam", "mlp", or the import path of your own class.
        network_arguments: The keywords of that neural network's constructor.
        initial_weights: Fine-tune a run's folder, a weights file, "pretrained" or
            "pretrained:NAME".
        loss: "rate" is −ln(rate), and needs no labels; beams that leave a user short of energy
            are charged for the shortfall instead. "supervised" is the squared error of τ and
            of the energy covariance. Or the import path of your own function.
        steps: The number of Adam steps.
        batch_size: Samples in each step, on each rank.
        learning_rate: The peak of a short warm-up, after which it decays along a cosine.
        gradient_clip: The largest norm of the gradient; 0.1 by default.
        validations: How many times the run is validated and checkpointed.
        validation_samples: The most samples from each source, for validation and for the test.
        accelerator: "cpu", or "gpu" for CUDA.
        precision: "32-true" or "64-true", for the neural network.
        system: Fields of `System` for all sources, as a dictionary or a `System`.
        channel_error: Train for estimated channels with this relative error power, like "-10 dB",
            or with errors drawn from a range `[lowest, highest]`, uniformly in their square root.
            The "rate" loss is then −ln of the mean rate over `error_draws` true channels.
        observe: The import path of a function that gives what the access point sees; see `train`.
        error_draws: True channels drawn for each estimate in a training step; 4 by default.
        sources: Where channels come from, in turn. Each has one of `scenario` (the arguments of
            `Scenario`), `dataset` and `file`; paths are relative to the working folder. A file
            takes the flags for reading as keys, such as `axes` and `downlink_file`. Any source
            may have its own `channel_error` and `samples_per_batch`. A scenario or a file may also
            have its own `system`, a fixed `tau` (a value or a range), and `noise_spread_db`,
            `power_spread_db` and `weight_spread_db`, which vary that field by up to so much each
            way.

    Raises:
        ValueError: If a key is unknown, a value is out of range, or two keys contradict each other.

    Example:
        >>> import wpcn_torch as wpcn
        >>> recipe = wpcn.Recipe(network="steering", sources=[{"scenario": {"users": 6}}])
        >>> recipe.steps, recipe.sources[0].scenario.users
        (1500, 6)
    """

    version: Literal[1, 2, 3, 4, 6, 7] = 1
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
