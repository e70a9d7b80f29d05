"""The predictor as a `LightningModule`."""

import math
import warnings
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from ..._solution import Status
from ..data._sources import Samples
from ..networks._predictor import Predictor
from ..networks._weights import CHECKPOINT_KEY, build_network, describe
from ._data_module import REFERENCES, system_of
from ._losses import LOSSES
from ._recipe import Recipe
from ._tensorboard import log_validation, share_summary

_WARM_UP = 0.03  # of the steps
_MOST_GRADIENT_NORM = 0.1
_PATTERNS = 3


class PredictorModule(lightning.LightningModule):
    """Trains a `Predictor` on the batches of a `ChannelDataModule`.

    Logs `train/loss` and, for `val` and `test`, `loss`, `share_mean`, `share_p1`, `share_worst`
    (shares of the optimal rate) and `tau_error`.

    Args:
        recipe: Gives the network, the loss and the learning rate's schedule.
        network: Trained in place of the recipe's network.
    """

    def __init__(self, recipe: Recipe, network: nn.Module | None = None) -> None:
        super().__init__()
        self.recipe = recipe
        if network is None:
            network = build_network(recipe.network, recipe.network_arguments, recipe.seed)
        self.predictor = Predictor(network)
        self._loss = LOSSES[recipe.loss]
        self._results: list[dict[str, Tensor]] = []

    def training_step(self, batch: Samples) -> Tensor:
        loss = self._loss(self.predictor, batch)
        # One batch's loss says more about its channels than about the network.
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def configure_gradient_clipping(
        self, optimizer: torch.optim.Optimizer, *_: Any, **__: Any
    ) -> None:
        if not nn.utils.clip_grad_norm_(self.parameters(), _MOST_GRADIENT_NORM).isfinite():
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
        solution = self.predictor.solve(batch["h"], batch.get("g"), system_of(batch))
        proved = batch["status"] == Status.OK
        rates = {"share": solution.rate} | {
            name: batch[name] for name in REFERENCES if name in batch
        }
        result = {name: (rate / batch["rate"])[proved] for name, rate in rates.items()}
        result["tau_error"] = (solution.tau - batch["tau"])[proved].abs()
        result["loss"] = self._loss(self.predictor, batch)[None]
        if not self._results:
            result["predicted_beams"] = solution.beams[proved][:_PATTERNS]
            result["optimal_beams"] = batch["beams"][proved][:_PATTERNS]
        self._results.append(result)

    def test_step(self, batch: Samples) -> None:
        self.validation_step(batch)

    def _summarise(self, stage: str) -> dict[str, Tensor]:
        names = {name for result in self._results for name in result}
        joined = {
            name: torch.cat([r[name] for r in self._results if name in r]).cpu() for name in names
        }
        self._results = []
        metrics = share_summary(joined["share"]) | {
            name: float(joined[name].mean()) for name in ("loss", "tau_error")
        }
        # Every rank holds the same numbers; syncing only tells Lightning so.
        self.log_dict({f"{stage}/{name}": value for name, value in metrics.items()}, sync_dist=True)
        return joined

    def on_validation_epoch_end(self) -> None:
        results = self._summarise("val")
        visible = self.trainer.is_global_zero and not self.trainer.sanity_checking
        if visible and isinstance(self.logger, TensorBoardLogger):
            # Lightning files the scalars under the step just taken.
            log_validation(self.logger, self.recipe, results, max(0, self.global_step - 1))

    def on_test_epoch_end(self) -> None:
        self._summarise("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = describe(self.predictor.network, self.recipe.network_arguments)
