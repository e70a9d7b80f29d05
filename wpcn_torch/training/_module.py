"""The predictor as a `LightningModule`."""

import math
import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from ..api._methods import is_local
from ..channels._scenario import seeded_generator
from ..model._solution import Status
from ..model._system import system_from
from ..networks._predictor import Predictor
from ..networks._seeding import seeded_calls
from ..networks._weights import BUILT_IN, CHECKPOINT_KEY, describe
from ..solvers._truth import on_the_truth
from ..sources._recipe import Recipe
from ..sources._supply import Samples
from ..support._devices import lacks_double
from ..support._shares import share_statistics
from ._data_module import REFERENCES, reference_of, true_links
from ._losses import Loss, loss_named
from ._start import starting_network, warn_if_blind
from ._tensorboard import log_gap, log_start, log_validation

_WARM_UP = 0.03  # of the steps
_MOST_GRADIENT_NORM = 0.1


class PredictorModule(lightning.LightningModule):
    """Trains a `Predictor` on the batches of a `ChannelDataModule`.

    Logs `train/loss` and, for `val` and `test`, `loss`, `share_mean`, `share_p5`, `share_p1`,
    `share_worst` and `tau_error`. Shares are of the same reference as in `compare`.

    Args:
        recipe: Gives the network, the loss and the learning rate's schedule.
        network: Trained in place of the recipe's network. Of a `Predictor`, a copy of its network
            is trained, thawed if it was frozen.
        loss: `loss(predictor, batch)`, a scalar to minimise in place of the recipe's loss.
    """

    _sizes: tuple[tuple[int, ...], ...] = ()  # (M, K) of the validation channels
    _objectives: frozenset[str] = frozenset()  # and theirs
    _local: str | None = None  # a local method that shares are of, if any is

    def __init__(
        self, recipe: Recipe, network: nn.Module | None = None, loss: Loss | None = None
    ) -> None:
        super().__init__()
        self.recipe = recipe
        self.predictor = Predictor(starting_network(recipe, network))
        self._loss = loss_named(recipe.loss) if loss is None else loss
        self._results: list[dict[str, Tensor]] = []

    def setup(self, stage: str) -> None:
        if lacks_double(self.trainer.strategy.root_device):
            raise ValueError(
                "Apple's MPS has no double precision, which is needed; pass accelerator='cpu' to "
                "the Trainer"
            )

    def _loss_of(self, batch: Samples) -> Tensor:
        loss = self._loss(self.predictor, batch)
        if not isinstance(loss, Tensor) or loss.ndim:
            raise ValueError(
                f"a loss must return a scalar tensor, got {getattr(loss, 'shape', type(loss))}"
            )
        return loss

    def _seeded(self, index: int) -> AbstractContextManager[None]:
        """Makes dropout, and the like, depend on the seed and `index` alone."""
        network = self.predictor.network
        if type(network) in BUILT_IN.values():
            return nullcontext()
        return seeded_calls(network, seeded_generator(self.recipe.seed, "weights", index))

    def training_step(self, batch: Samples) -> Tensor:
        ranks = self._trainer.world_size if self._trainer else 1
        with self._seeded(1 + self.global_step * ranks + self.global_rank):
            loss = self._loss_of(batch)
        # One batch's loss says more about its channels than about the network.
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def on_train_epoch_end(self) -> None:
        self._log_step()

    def _log_step(self) -> None:
        """Files this hook's scalars under the number of steps taken, not under one fewer."""
        self.log("step", float(self.global_step), sync_dist=True)

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, *_: Any, **__: Any
    ) -> None:
        most = self.recipe.gradient_clip or _MOST_GRADIENT_NORM
        if not nn.utils.clip_grad_norm_(self.parameters(), most).isfinite():
            warnings.warn(
                "a gradient was not finite, so that step is skipped", RuntimeWarning, stacklevel=1
            )
            optimizer.zero_grad()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.recipe.learning_rate)

        def pace(step: int) -> float:
            done = min(1, (step + 0.5) / self.recipe.steps)
            return min(1, done / _WARM_UP) * (1 + math.cos(math.pi * done)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, pace)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def validation_step(self, batch: Samples) -> None:
        system, error = system_from(batch), batch.get("channel_error")
        self._objectives |= {system.objective}
        if is_local(reference := reference_of(batch)):
            self._local = reference
        self.predictor._objective = "sum" if self._objectives == {"sum"} else None
        warn_if_blind(self.predictor.network, batch)
        with self._seeded(0):
            solution = self.predictor.solve(
                batch["h"], batch.get("g"), system, batch.get("fixed_tau"), channel_error=error
            )
            result = {"loss": self._loss_of(batch)[None]}
        if error is not None:
            solution = on_the_truth(solution, *true_links(batch), system)
        best = {
            name: batch.get(f"optimal_{name}", batch[name])
            for name in ("rate", "tau", "beams", "status")
        }
        proved = best["status"] == Status.OK
        rates = {"share": solution.rate} | {
            name: batch[name] for name in REFERENCES if name in batch
        }
        result |= {name: (rate / best["rate"])[proved] for name, rate in rates.items()}
        result["exact_share" if error is None else "uncertain_share"] = result["share"]
        result["tau_error"] = (solution.tau - best["tau"])[proved].abs()
        if not self._results:
            shown = {"predicted_beams": solution.beams, "optimal_beams": best["beams"]}
            shown |= {"angles": batch["angles"]} if "angles" in batch else {}
            result |= {name: value[proved][:1] for name, value in shown.items()}
        self._results.append(result)
        self._sizes = tuple(sorted({*self._sizes, tuple(batch["h"].shape[1:])}))

    def test_step(self, batch: Samples) -> None:
        self.validation_step(batch)

    def _summarise(self, stage: str) -> dict[str, Tensor]:
        names = {name for result in self._results for name in result}
        joined = {
            name: torch.cat([r[name] for r in self._results if name in r]).cpu() for name in names
        }
        self._results = []
        metrics = share_statistics(joined["share"]) | {
            name: float(joined[name].mean()) for name in ("loss", "tau_error")
        }
        # Every rank holds the same numbers; syncing only tells Lightning so.
        self.log_dict({f"{stage}/{name}": value for name, value in metrics.items()}, sync_dist=True)
        return joined

    def on_validation_epoch_end(self) -> None:
        results = self._summarise("val")
        self._log_step()
        if self.trainer.is_global_zero and isinstance(self.logger, TensorBoardLogger):
            log_gap(self.logger, results, self.global_step, self._local)
            log_validation(self.logger, results, self.global_step, self._local)
            if self.trainer.sanity_checking:  # of which Lightning itself logs nothing
                log_start(self.logger, self.recipe, results, self.global_step)

    def on_test_epoch_end(self) -> None:
        self._summarise("test")

    def _description(self) -> dict[str, Any]:
        sizes = [list(size) for size in self._sizes]
        return describe(
            self.predictor.network, self.recipe.network_arguments, self.predictor._objective
        ) | {"sizes": sizes}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = self._description()
