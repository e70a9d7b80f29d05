"""The predictor as a `LightningModule`."""

import math
import warnings
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any, Self, cast

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from ..api._methods import is_local
from ..channels._observation import is_trainable
from ..channels._scenario import seeded_generator
from ..model._solution import Solution, Status
from ..model._system import DEFAULT_SYSTEM, system_from
from ..networks._predictor import Predictor
from ..networks._seeding import globally_seeded
from ..networks._weights import (
    BUILT_IN,
    CHECKPOINT_KEY,
    OBSERVE,
    describe,
    keyed_for,
    load_network,
    without_compile_prefix,
)
from ..recipes._recipe import Recipe
from ..recipes._supply import Samples
from ..solvers.engine._chunks import keeping_unserved_beams
from ..solvers.uplink._true_channels import on_the_truth
from ..support._devices import lacks_double
from ..support._errors import warn_user
from ..support._statistics import share_statistics, warn_if_too_few
from ..support._user_code import name_of
from ._data_module import (
    OBSERVATION_SEED,
    REFERENCES,
    ChannelDataModule,
    add_rivals,
    batch_numbers,
    observed_again,
    reference_of,
    true_links,
)
from ._losses import LOSSES, Loss, loss_named
from ._observe_weights import OBSERVE_VERSION, observe_weights, restore_observe
from ._start import (
    RECIPE_KEY,
    local_checkpoint,
    recipe_as_run,
    starting_network,
    stored_recipe,
    warn_if_blind,
)
from ._tensorboard import (
    EXACT,
    UNCERTAIN,
    Overview,
    log_gap,
    log_recipe,
    log_start,
    log_test,
    log_validation,
)

_WARM_UP = 0.03  # of the steps
_MOST_GRADIENT_NORM = 0.1


def _missing_loss(name: str, *_: Any) -> Tensor:
    raise ValueError(
        f"this checkpoint was trained with the loss {name!r}, and opening a file never imports "
        "code; pass that function to load_from_checkpoint as loss=..."
    )


class PredictorModule(lightning.LightningModule):
    """Trains a `Predictor` on the batches of a `ChannelDataModule`.

    It needs no special flags of a `Trainer`. It logs `train/loss`, `train/learning_rate` and
    `train/gradient_norm` and, for `val` and `test`, `loss`, `share_mean`, `share_p5`,
    `share_p1`, `share_worst` and `tau_error`, and `test/samples`, the number of
    samples that the test's figures are of. A `share` is the rate as a fraction of the optimum, or
    of the same reference as in `compare`. If the data module's `observe` is an `nn.Module`, that is
    trained too, as the submodule `observe`.

    Args:
        recipe: Gives the network, the loss and the learning rate's schedule. That lasts for its
            `steps`, or for the trainer's `max_steps` if those are more.
        network: A neural network to train in place of the recipe's. For a `Predictor`, a copy of
            its network is trained, thawed if it was frozen.
        loss: `loss(predictor, batch)`, a scalar to minimise in place of the recipe's loss.

    Raises:
        ValueError: If the recipe's network, loss or initial weights cannot be loaded.

    Example:
        >>> import wpcn_torch as wpcn
        >>> module = wpcn.PredictorModule(wpcn.Recipe(network="steering"))
        >>> type(module.predictor.network).__name__
        'SteeringNetwork'
    """

    _sizes: tuple[tuple[int, ...], ...] = ()  # (M, K) of the validation channels
    _objectives: frozenset[str] = frozenset()  # of the validation batches
    _last_loss: Tensor | None = None
    _own_loss: str | None = None  # the name of one that was passed
    _local: str | None = None  # a local method that shares are of, if any is

    def __init__(
        self, recipe: Recipe, network: nn.Module | None = None, loss: Loss | None = None
    ) -> None:
        super().__init__()
        self.recipe = recipe
        self.predictor = Predictor(starting_network(recipe, network))
        self._loss = loss_named(recipe.loss) if loss is None else loss
        self._results: list[dict[str, Tensor]] = []
        self._own_loss = None if loss is None else name_of(loss)

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Open a Lightning checkpoint, without importing any code.

        With a `recipe`, or for a subclass that has its own arguments, this is Lightning's method.

        Args:
            checkpoint_path: A `.ckpt` file: its path, an fsspec URL, or the open file.
            map_location: The device to move the module to; by default it stays on the CPU.
            hparams_file: Lightning's argument, which applies only with a `recipe`.
            strict: Passed to Lightning's method, where that is used.
            weights_only: Passed to Lightning's method, where that is used.
            **arguments: A neural network of your own needs its class, or an instance, as `network`.
                A loss of your own is needed as `loss`, if the module is to train or validate.
                A module that is passed as `observe` gets the weights that were trained for it.

        Returns:
            The module, with the recipe that it was trained by.

        Raises:
            ValueError: If the file is damaged, or `hparams_file` is given without a `recipe`.
        """
        if "recipe" in arguments or cls.__init__ is not PredictorModule.__init__:
            given = checkpoint_path, map_location, hparams_file, strict, weights_only
            return super().load_from_checkpoint(*given, **arguments)
        if hparams_file is not None:
            raise ValueError("a checkpoint has its own recipe; for another, pass recipe=...")
        with local_checkpoint(checkpoint_path) as path:
            network, description = load_network(path, arguments.pop("network", None))
            recipe, loss = stored_recipe(path, description), arguments.pop("loss", None)
            if (observe := arguments.pop("observe", None)) is not None:
                restore_observe(observe, path)
        module = cls(
            recipe.model_copy(update={"initial_weights": None}),
            network,
            loss or LOSSES.get(recipe.loss) or partial(_missing_loss, recipe.loss),
            **arguments,
        )
        module.recipe, module._own_loss = recipe, None if loss is None else name_of(loss)
        module.predictor._objective = description.get("objective")
        module._sizes = tuple(map(tuple, description.get("sizes", ())))
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    def setup(self, stage: str) -> None:
        if lacks_double(self.trainer.strategy.root_device):
            raise ValueError(
                "Apple's MPS has no double precision, which is needed; pass accelerator='cpu' to "
                "the Trainer"
            )
        if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
            raise ValueError(
                f"the precision {precision!r} is not supported, since channels and noise powers "
                "need more; use 'bf16-mixed', '32-true' or '64-true'"
            )
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, ChannelDataModule) and is_trainable(data._observe):
            # As a submodule it is moved, optimised, shared between the ranks and checkpointed.
            self.observe = cast(nn.Module, data._observe)
            if stage == "fit":
                self.observe.train()

    @property
    def learning_rate(self) -> float:
        """The recipe's peak learning rate, which Lightning's `Tuner.lr_find` sets."""
        return self.recipe.learning_rate

    @learning_rate.setter
    def learning_rate(self, value: float) -> None:
        self.recipe = self.recipe.model_copy(update={"learning_rate": float(value)})

    def _trained_observe(self) -> nn.Module | None:
        return self._modules.get(OBSERVE)

    def _as_seen_now(self, batch: Samples) -> Samples:
        """Observe the batch with the present weights, if the observation is being trained."""
        if OBSERVATION_SEED not in batch:
            return batch
        if (observe := self._trained_observe()) is None:
            warn_user(
                "observe has parameters that are left untrained. To train them, pass the "
                "ChannelDataModule itself to a new fit, and not its loaders; or else freeze them"
            )
            return batch
        return observed_again(batch, observe)

    @cached_property
    def _overviews(self) -> dict[str, Overview]:
        """The first chart of each TensorBoard logger, by its folder."""
        return {}

    def _loss_of(self, batch: Samples) -> Tensor:
        loss = self._loss(self.predictor, batch)
        if not isinstance(loss, Tensor) or loss.ndim:
            raise ValueError(
                f"a loss must return a scalar tensor, got {getattr(loss, 'shape', type(loss))}"
            )
        return loss

    def _seeded(self, index: int) -> AbstractContextManager[None]:
        """Make dropout, and the like, depend on the seed and `index` alone."""
        if type(self.predictor.network) in BUILT_IN.values() and self._trained_observe() is None:
            return nullcontext()
        seed = seeded_generator(self.recipe.seed, "weights", index).initial_seed()
        return globally_seeded(seed, self.device)

    def training_step(self, batch: Samples) -> Tensor:
        with self._seeded(1 + next(batch_numbers(self._trainer))):
            loss = self._loss_of(self._as_seen_now(batch))
        self._last_loss = loss.detach()
        # Callbacks get the epoch's mean: one batch's loss says more of its channels than of us.
        mean: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": 1}
        self.log("train/loss", loss, logger=False, sync_dist=True, **mean)
        if self._trainer and getattr(self.trainer.model, "find_unused_parameters", True) is False:
            # Plain DDP waits for every weight's gradient, and a fixed τ leaves some unused.
            loss = loss + 0 * sum(weight.real.sum() for weight in self.parameters())
        return loss

    def on_train_epoch_start(self) -> None:
        if self.global_step >= self._scheduled_steps():
            warnings.warn(
                f"the learning rate has decayed to 0 over the recipe's {self.recipe.steps} steps, "
                "so nothing more is learned; raise its steps, or give the Trainer max_steps",
                stacklevel=1,
            )

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """The trainer's clipping, if it has any, replaces our default but not the recipe's own."""
        default = _MOST_GRADIENT_NORM if gradient_clip_val is None else math.inf
        norm = nn.utils.clip_grad_norm_(self.parameters(), self.recipe.gradient_clip or default)
        if not norm.isfinite():
            warnings.warn(
                "a gradient was not finite, so that step is skipped", RuntimeWarning, stacklevel=1
            )
            optimizer.zero_grad()
        elif gradient_clip_val:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
        if self._trainer and self._last_loss is not None:
            learning_rate = optimizer.param_groups[0]["lr"]
            shown = {"loss": self._last_loss, "learning_rate": learning_rate, "gradient_norm": norm}
            self.log_dict({f"train/{name}": value for name, value in shown.items()})

    def _scheduled_steps(self) -> int:
        return max(self.recipe.steps, self._trainer.max_steps if self._trainer else 0)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.recipe.learning_rate)

        def learning_rate(step: int) -> float:
            done = min(1, (step + 0.5) / self._scheduled_steps())
            return min(1, done / _WARM_UP) * (1 + math.cos(math.pi * done)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, learning_rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _held_out_loss(self, batch: Samples) -> Tensor:
        if self._loss in LOSSES.values():
            return self._loss_of(batch)
        # A loss of the user's own may call autograd, and may mark or change its batch.
        with torch.inference_mode(False), torch.enable_grad():
            copies = {n: v.clone() if isinstance(v, Tensor) else v for n, v in batch.items()}
            return self._loss_of(type(batch)(copies)).detach()

    def validation_step(self, batch: Samples) -> None:
        if OBSERVATION_SEED in batch:
            with self._seeded(0), torch.no_grad():
                add_rivals(batch := self._as_seen_now(batch))
        system, error = system_from(batch), batch.get("channel_error")
        self._objectives |= {system.objective}
        if is_local(reference := reference_of(batch)):
            self._local = reference
        self.predictor._objective = "sum" if self._objectives == {"sum"} else None
        warn_if_blind(self.predictor.network, batch)
        with self._seeded(0):
            with keeping_unserved_beams():
                solution = self.predictor.solve(
                    batch["h"], batch.get("g"), system, batch.get("fixed_tau"), channel_error=error
                )
            result = {"loss": self._held_out_loss(batch)[None]}
        rate = solution.rate
        if is_uncertain := "true_h" in batch:
            rate = on_the_truth(solution, true_links(batch), system).rate
        best = {
            name: batch.get(f"optimal_{name}", batch[name])
            for name in ("rate", "tau", "beams", "status")
        }
        proved = best["status"] == Status.OK
        rates = {"predictor": rate} | {name: batch[name] for name in REFERENCES if name in batch}
        csi = UNCERTAIN if is_uncertain else EXACT
        result |= {f"{csi}/{name}": (each / best["rate"])[proved] for name, each in rates.items()}
        result["share"] = result[f"{csi}/predictor"]
        result["tau_error"] = (solution.tau - best["tau"])[proved].abs()
        if not self._results:
            shown = {"predicted_beams": solution.beams, "optimal_beams": best["beams"]}
            shown |= {"angles": batch["angles"]} if "angles" in batch else {}
            result |= {name: value[proved][:1] for name, value in shown.items()}
        self._results.append(result)
        self._sizes = tuple(sorted({*self._sizes, tuple(batch["h"].shape[1:])}))

    def test_step(self, batch: Samples) -> None:
        self.validation_step(batch)

    def predict_step(self, batch: Samples | Tensor) -> Solution:
        """Solve a batch of a `ChannelDataModule`, or just channels under the recipe's system."""
        if isinstance(batch, Tensor):
            return self.predictor.solve(batch, None, self.recipe.system.over(DEFAULT_SYSTEM))
        batch = self._as_seen_now(batch)
        problem = batch["h"], batch.get("g"), system_from(batch), batch.get("fixed_tau")
        return self.predictor.solve(*problem, channel_error=batch.get("channel_error"))

    def _summarise(self) -> tuple[dict[str, Tensor], dict[str, float]]:
        """Join the results of this epoch's batches, and reduce them to the metrics."""
        names = {name for result in self._results for name in result}
        joined = {
            name: torch.cat([r[name] for r in self._results if name in r]).cpu() for name in names
        }
        self._results = []
        metrics = share_statistics(joined["share"]) | {
            name: float(joined[name].mean()) for name in ("loss", "tau_error")
        }
        return joined, metrics

    def on_validation_epoch_end(self) -> None:
        results, metrics = self._summarise()
        # Every rank holds the same numbers; syncing only tells Lightning so.
        logged = {f"val/{name}": value for name, value in metrics.items()}
        self.log_dict(logged, logger=self.trainer.state.fn == "validate", sync_dist=True)
        for logger in self.loggers if self.trainer.is_global_zero else ():
            if isinstance(logger, TensorBoardLogger):
                overview = self._overviews.setdefault(logger.log_dir, Overview())
                overview.log(logger, results, self.global_step, self._local)
                log_gap(logger, results, self.global_step, self._local)
                log_validation(logger, results, self.global_step, self._local)
            if self.trainer.sanity_checking:
                log_start(logger, results, self.global_step)
            # Lightning would file them under one step fewer than were taken.
            elif self.trainer.state.fn == "fit":
                logger.log_metrics(logged | {"epoch": self.current_epoch}, self.global_step)

    def on_train_start(self) -> None:
        for logger in self.loggers if self.trainer.is_global_zero else ():
            log_recipe(logger, self._recipe_in_use())

    def _recipe_in_use(self) -> Recipe:
        """Return the recipe, naming the network, loss and observation that were passed instead."""
        data = getattr(self._trainer, "datamodule", None)
        observe = data.recipe.observe if isinstance(data, ChannelDataModule) else None
        passed = {"loss": self._own_loss, "observe": observe}
        recipe = self.recipe.model_copy(update={n: v for n, v in passed.items() if v is not None})
        return recipe_as_run(recipe, self.predictor.network, None, None)

    def on_test_epoch_end(self) -> None:
        results, metrics = self._summarise()
        metrics["samples"] = float(len(results["share"]))
        if self.trainer.is_global_zero:
            warn_if_too_few(len(results["share"]))
        self.log_dict({f"test/{name}": value for name, value in metrics.items()}, sync_dist=True)
        for logger in self.loggers if self.trainer.is_global_zero else ():
            if isinstance(logger, TensorBoardLogger):
                log_test(logger, results, metrics, self.global_step)

    def _description(self) -> dict[str, Any]:
        sizes = [list(size) for size in self._sizes]
        return describe(
            self.predictor.network, self.recipe.network_arguments, self.predictor._objective
        ) | {"sizes": sizes}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = without_compile_prefix(checkpoint["state_dict"])
        checkpoint[CHECKPOINT_KEY] = self._description()
        checkpoint[RECIPE_KEY] = self._recipe_in_use().to_yaml()
        if self._trained_observe() is not None:
            checkpoint[CHECKPOINT_KEY]["version"] = OBSERVE_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = observe_weights(checkpoint)
        if self._trained_observe() is None:
            for name in stored:
                del checkpoint["state_dict"][f"{OBSERVE}.{name}"]
        elif not stored:  # a run that an earlier release began, which left it untrained
            del self.observe
        checkpoint["state_dict"] = keyed_for(self, checkpoint["state_dict"])
