"""The `Trainer` that `train` makes for a recipe."""

import logging
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Callback, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment

from ..recipes._recipe import Recipe
from ..support._printing import progress_bar
from ._checkpoints import SafeCheckpoints
from ._run_folder import LOG_FOLDER
from ._tensorboard import CurvesLogger


class Progress(Callback):
    """One bar for the whole run, on stderr."""

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.bar = progress_bar(
            True,
            trainer.max_steps,
            "training",
            " steps",
            initial=trainer.global_step,
            mininterval=0.5,
        )

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        share = float(trainer.callback_metrics["val/share_mean"])
        self.bar.set_postfix_str(f"{share:.2%} of the reference", refresh=False)

    def on_exception(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.bar.close()


@contextmanager
def quietly() -> Iterator[None]:
    """Hides Lightning's tips, and warnings that our caller can do nothing about."""
    logs = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    with ExitStack() as stack:
        for log in logs:
            stack.callback(log.setLevel, log.level)
            log.setLevel(max(log.level, logging.WARNING))
        stack.enter_context(warnings.catch_warnings())
        for message in ("LeafSpec", "does not have many workers", "srun"):
            warnings.filterwarnings("ignore", f".*{message}")
        yield


def listed(given: Any, kind: type, name: str) -> list[Any]:
    """One of Lightning's objects, several or none."""
    found = [*given] if isinstance(given, Iterable) else [] if given is None else [given]
    if not all(isinstance(each, kind) for each in found):
        raise ValueError(f"{name} must be a Lightning {kind.__name__} or a list, got {given!r}")
    return found


def trainer_for(
    recipe: Recipe, folder: Path, callbacks: list[Callback], loggers: list[Logger]
) -> lightning.Trainer:
    ranks, per_host = (int(os.environ.get(name, 1)) for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"))
    ours = CurvesLogger(
        folder / LOG_FOLDER, name=folder.resolve().name, version="", default_hp_metric=False
    )
    return lightning.Trainer(
        accelerator=recipe.accelerator,
        devices=per_host,
        num_nodes=ranks // per_host,
        strategy="ddp_find_unused_parameters_true" if ranks > 1 else "auto",
        precision=recipe.precision,
        max_steps=recipe.steps,
        logger=[ours, *loggers],
        log_every_n_steps=1,
        callbacks=callbacks,
        # One process is one process, whatever a scheduler's variables say.
        plugins=[SafeCheckpoints(), *[LightningEnvironment()] * (ranks == 1)],
        reload_dataloaders_every_n_epochs=1,
        num_sanity_val_steps=-1,  # puts the untrained network at the start of the curves
        inference_mode=False,
        enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
        enable_model_summary=False,
        default_root_dir=folder,
    )
