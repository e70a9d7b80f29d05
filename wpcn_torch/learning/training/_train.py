"""Runs a recipe from its first step, or from where it was killed, to its stored predictor."""

import json
import os
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO
from torch import nn
from tqdm import tqdm

from ...files._io import (
    PathLike,
    atomic_write,
    format_tag,
    load_torch_file,
    refuse_used_folder,
    write_text,
)
from ..networks._predictor import Predictor
from ..networks._weights import WEIGHTS_FILE, load_network, save_network
from ._data_module import ChannelDataModule
from ._module import PredictorModule
from ._recipe import Recipe

RECIPE_FILE, METRICS_FILE, LOG_FOLDER = "recipe.yaml", "metrics.json", "tensorboard"


class _SafeCheckpoints(CheckpointIO):
    """A kill never leaves half a checkpoint, and resuming never unpickles one."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_write(Path(path), overwrite=True) as stream:
            torch.save(checkpoint, stream)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return load_torch_file(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        """Keeps it: it could belong to the run that this one was copied from."""


class _Progress(Callback):
    """One bar for the whole run, on stderr."""

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.bar = tqdm(
            total=trainer.max_steps,
            initial=trainer.global_step,
            desc="training",
            unit=" steps",
            mininterval=0.5,
        )

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        # A resumed run first closes the epoch that it was saved in, with no metrics.
        if (share := trainer.callback_metrics.get("val/share_mean")) is not None:
            self.bar.set_postfix_str(f"{float(share):.2%} of the optimum")

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.bar.close()


def _check_folder(folder: Path, recipe: Recipe, resume: bool) -> None:
    if not (folder / RECIPE_FILE).exists():
        refuse_used_folder(folder)
    elif not resume:
        raise FileExistsError(
            f"{folder} already holds a run; choose another folder, or resume it (--resume)"
        )
    else:
        stored = Recipe.load(folder / RECIPE_FILE)
        if different := [key for key, value in recipe if getattr(stored, key) != value]:
            raise ValueError(
                f"the run in {folder} has other {', '.join(different)}, so it cannot be resumed"
            )


def _trainer(recipe: Recipe, folder: Path, progress: bool) -> lightning.Trainer:
    ranks, per_host = (int(os.environ.get(name, 1)) for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"))
    saving: dict[str, Any] = {
        "dirpath": folder / "checkpoints",
        "enable_version_counter": False,
        "save_on_train_epoch_end": True,
    }
    callbacks: list[Callback] = [
        ModelCheckpoint(filename="best", monitor="val/share_mean", mode="max", **saving),
        ModelCheckpoint(filename="last", **saving),
    ]
    return lightning.Trainer(
        accelerator=recipe.accelerator,
        devices=per_host,
        num_nodes=ranks // per_host,
        strategy="ddp_find_unused_parameters_true" if ranks > 1 else "auto",
        precision=recipe.precision,
        max_steps=recipe.steps,
        logger=TensorBoardLogger(folder, name=LOG_FOLDER, version="", default_hp_metric=False),
        log_every_n_steps=1,
        callbacks=[_Progress(), *callbacks] if progress else callbacks,
        plugins=[_SafeCheckpoints()],
        reload_dataloaders_every_n_epochs=1,
        use_distributed_sampler=False,
        num_sanity_val_steps=0,
        enable_progress_bar=False,
        enable_model_summary=False,
        default_root_dir=folder,
    )


def train(
    recipe: Recipe,
    out: PathLike,
    *,
    network: nn.Module | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Predictor:
    """Train a predictor, and return the one that validated best. Under `torchrun` it uses DDP.

    Args:
        recipe: What to train, and on what.
        out: A new or empty folder. It gets `recipe.yaml`, `checkpoints/best.ckpt` and `last.ckpt`,
            `tensorboard/` and, at the end, `predictor.safetensors` and the test's `metrics.json`.
        network: Trained in place of the recipe's network.
        resume: Carry on from the last checkpoint in `out`, if there is one.
        progress: Show a bar on stderr.
    """
    folder, leads = Path(out), int(os.environ.get("RANK", 0)) == 0
    if leads:
        _check_folder(folder, recipe, resume)
    module, data = PredictorModule(recipe, network), ChannelDataModule(recipe)
    network = module.predictor.network
    if resume and (folder / METRICS_FILE).exists():
        return Predictor.load(folder, network)
    # Bad data, or a network that does not fit them, must fail before anything is written.
    data.setup("fit")
    with torch.no_grad():
        for batch in data.val_dataloader():
            module.predictor.eval()(batch["h"][:1])
    module.train()
    trainer = _trainer(recipe, folder, progress and leads)
    if leads and not (folder / RECIPE_FILE).exists():
        write_text(folder / RECIPE_FILE, recipe.to_yaml())
    last = folder / "checkpoints" / "last.ckpt"
    trainer.fit(module, datamodule=data, ckpt_path=last if resume and last.exists() else None)
    load_network(last.with_name("best.ckpt"), network)
    (metrics,) = trainer.test(module, datamodule=data, verbose=False)
    if leads:
        save_network(
            network, folder / WEIGHTS_FILE, overwrite=resume, arguments=recipe.network_arguments
        )
        write_text(
            folder / METRICS_FILE,
            json.dumps(format_tag("metrics", 1) | dict(metrics), indent=2) + "\n",
        )
    return module.predictor.eval().requires_grad_(False)
