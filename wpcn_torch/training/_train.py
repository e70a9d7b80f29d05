"""Runs a recipe from its first step, or from where it was killed, to its stored predictor."""

import errno
import json
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock
import lightning
import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.callbacks import Callback, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from ..channels._observation import Observe
from ..files._settings import as_stored
from ..kernels.runtime._compile import compiled_only
from ..networks._predictor import Predictor
from ..networks._weights import WEIGHTS_FILE, load_network, save_network
from ..sources._recipe import RECIPE_FILE, Recipe
from ..support._devices import CPU
from ..support._io import LOCK_FILE, PathLike, as_path, format_tag, refuse_used_folder, write_text
from ..support._progress import progress_bar
from ._checkpoints import SafeCheckpoints, Saver, Stopped, newest
from ._data_module import ChannelDataModule
from ._losses import LOSSES, Loss
from ._module import PredictorModule
from ._start import truthful

METRICS_FILE, LOG_FOLDER, _INITIAL_FILE = "metrics.json", "tensorboard", "initial.safetensors"
_MAY_CHANGE = {"version", "initial_weights", "accelerator"}  # when a run is resumed
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


class _Progress(Callback):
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


def _check_folder(folder: Path, resume: bool, *recipes: Recipe) -> None:
    """Raise unless the folder is free, or is to be resumed with what one of the `recipes` says."""
    if not (folder / RECIPE_FILE).exists():
        refuse_used_folder(folder)
    elif not resume:
        raise FileExistsError(
            f"{folder} already holds a run; choose another folder, or resume it (--resume)"
        )
    else:
        stored, *asked = map(as_stored, (Recipe.load(folder / RECIPE_FILE), *recipes))
        keys = sorted({*stored, *asked[0]} - _MAY_CHANGE)
        if different := [
            key for key in keys if all(stored.get(key) != one.get(key) for one in asked)
        ]:
            raise ValueError(
                f"the run in {folder} has other {', '.join(different)}, so it cannot be resumed"
            )


def _stored_network(folder: Path) -> dict[str, Any]:
    return Recipe.load(folder / RECIPE_FILE).model_dump(include={"network", "network_arguments"})


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    """The system's own lock on the run, which ends with the process however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            # A soft lock would outlive a run that is killed on another host.
            lock = filelock.FileLock(folder / LOCK_FILE, timeout=0, fallback_to_soft=False)
            stack.enter_context(lock)
        except filelock.Timeout:
            raise BlockingIOError(f"another process is training in {folder}") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            warnings.warn(
                f"{folder} is on a file system without locks; start only one run in it",
                stacklevel=1,
            )
        yield


@contextmanager
def _quietly() -> Iterator[None]:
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


def _listed(given: Any, kind: type, name: str) -> list[Any]:
    """One of Lightning's objects, several or none."""
    found = [*given] if isinstance(given, Iterable) else [] if given is None else [given]
    if not all(isinstance(each, kind) for each in found):
        raise ValueError(f"{name} must be a Lightning {kind.__name__} or a list, got {given!r}")
    return found


def _trainer(
    recipe: Recipe, folder: Path, callbacks: list[Callback], loggers: list[Logger]
) -> lightning.Trainer:
    ranks, per_host = (int(os.environ.get(name, 1)) for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"))
    ours = TensorBoardLogger(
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


def _try_out(module: PredictorModule, data: ChannelDataModule) -> None:
    """Bad data, or a network that does not fit them, must fail before anything is written."""
    if module.recipe.accelerator == "gpu" and not CUDAAccelerator.is_available():
        raise ValueError(
            "accelerator: gpu needs CUDA, which is not available here; use cpu, also to resume a "
            "run that began on a GPU (Apple's MPS has no double precision)"
        )
    module.cpu()
    data.setup("fit")
    with torch.no_grad(), module._seeded(0):
        for batch in data.val_dataloader():
            module.predictor.eval()(batch["h"][:1])
    module.train()


@contextmanager
def _on_the_accelerator(recipe: Recipe, network: nn.Module | None) -> Iterator[None]:
    """The recipe says where a run is. Neither the default device nor the network's does."""
    weights = network.parameters() if isinstance(network, nn.Module) else ()
    away = next((weight.device for weight in weights if not weight.is_cpu), None)
    if recipe.accelerator == "cpu" and away is not None:
        warnings.warn(
            f"the network is on {away}, but the recipe's accelerator is cpu, so it is trained on "
            "the CPU; for CUDA, set accelerator='gpu'",
            stacklevel=5,
        )
    is_elsewhere = recipe.accelerator == "cpu" and torch.get_default_device() != CPU
    with CPU if is_elsewhere else ExitStack():
        yield


def _fit_and_test(
    trainer: lightning.Trainer,
    module: PredictorModule,
    data: ChannelDataModule,
    folder: Path,
    saver: Saver,
    resume: bool,
) -> None:
    trainer.fit(module, datamodule=data, ckpt_path=saver.resume_point() if resume else None)
    network, _ = load_network(
        newest(saver.last if saver.score is None else saver.best), module.predictor.network
    )
    (metrics,) = trainer.test(module, datamodule=data, verbose=False)
    if trainer.is_global_zero:
        save_network(network, folder / WEIGHTS_FILE, resume, module._description())
        # A reader of the first version would take a local method's rate for the optimum.
        local = {} if module._local is None else {"shares_of": module._local}
        seen = {} if module.recipe.observe is None else {"observe": module.recipe.observe}
        header = format_tag("metrics", 6 if seen else 4 if local else 1) | local | seen
        write_text(folder / METRICS_FILE, json.dumps(header | dict(metrics), indent=2) + "\n")


@contextmanager
def _stopping_cleanly(saver: Saver, folder: Path, leads: bool) -> Iterator[None]:
    """Turns a signal into the exit that its sender expects, and names the folder of a full disk."""
    try:
        with saver.listening():
            yield
    except (Stopped, SIGTERMException):
        saver.signal = saver.signal or signal.SIGTERM  # perhaps another rank's
    except OSError as error:
        if error.errno and error.filename is None:
            error.filename = str(folder)
        raise
    if saver.signal is not None:
        if leads:
            command = f"wpcn train --resume --out {folder} (in Python, resume=True)"
            print(f"The run is saved. To carry on: {command}", file=sys.stderr)
        raise KeyboardInterrupt if saver.signal == signal.SIGINT else SystemExit(128 + saver.signal)


@compiled_only()
def train(
    recipe: Recipe,
    out: PathLike,
    *,
    network: nn.Module | None = None,
    loss: Loss | None = None,
    observe: Observe | None = None,
    callbacks: Callback | Iterable[Callback] = (),
    logger: Logger | Iterable[Logger] | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Predictor:
    """Train a predictor, and return the one that validated best. Under `torchrun` it uses DDP.

    Ctrl-C saves the run and raises `KeyboardInterrupt`; SIGTERM saves it and exits with 143.

    Args:
        recipe: What to train, and on what.
        out: A new or empty folder. It gets `recipe.yaml`, `checkpoints/best.ckpt` and `last.ckpt`,
            `tensorboard/` and, at the end, `predictor.safetensors` and the test's `metrics.json`.
        network: Trained in place of the recipe's network. Pass a `Predictor` to fine-tune a copy.
        loss: `loss(predictor, batch)`, a scalar to minimise in place of the recipe's loss. It then
            also chooses the best checkpoint. `ChannelDataModule` says what a batch holds.
        observe: `observe(h, g, generator)` returns what the access point sees of the true channels
            `(B, M, K)`, as `(h, g)` of the same shapes; `g` is `None` for reciprocal links, both
            ways. The predictor decides from that, and is scored on the truth. It gets channels on
            the CPU, and must draw from `generator`.
        callbacks: Lightning's, beside ours. A run that one of them stops is tested and saved.
        logger: Lightning's, one or several, beside our TensorBoard logs.
        resume: Carry on from the last checkpoint in `out`, if there is one.
        progress: Show a bar on stderr.
    """
    folder, leads = as_path(out), int(os.environ.get("RANK", 0)) == 0
    callbacks = [*_listed(callbacks, Callback, "callbacks"), *[_Progress()] * (progress and leads)]
    loggers = _listed(logger, Logger, "logger")
    begun = resume and (folder / RECIPE_FILE).exists() and any(folder.glob("checkpoints/*.ckpt"))
    start = recipe
    if begun and recipe.initial_weights is not None and network is None:
        # The checkpoints hold all that is needed of those weights, which may have moved since.
        start = recipe.model_copy(update={"initial_weights": None} | _stored_network(folder))
    module = PredictorModule(start, network, loss)
    used = None if network is None and recipe.initial_weights is None else module.predictor.network
    module.recipe = truthful(
        recipe, used, loss, None if network is None else folder / _INITIAL_FILE
    )
    data = ChannelDataModule(module.recipe, observe)
    module.recipe = data.recipe
    if leads:
        # The first release recorded the recipe's network even if another was passed.
        _check_folder(
            folder,
            resume,
            module.recipe,
            *([truthful(recipe, None, loss, None)] * (observe is None)),
        )
    if resume and (folder / METRICS_FILE).exists():
        return Predictor.load(folder, module.predictor.network)
    saver = (
        Saver(folder, "val/share_mean", 1)
        if module.recipe.loss in LOSSES
        else Saver(folder, "val/loss", -1)
    )
    with ExitStack() as stack:
        stack.enter_context(_on_the_accelerator(recipe, network))
        _try_out(module, data)
        stack.enter_context(_quietly())
        trainer = _trainer(module.recipe, folder, [*callbacks, saver], loggers)
        if leads:
            stack.enter_context(_held(folder))
        stack.enter_context(_stopping_cleanly(saver, folder, leads))
        if leads and not (resume and (folder / RECIPE_FILE).exists()):
            write_text(folder / RECIPE_FILE, module.recipe.to_yaml())
            if network is not None:
                save_network(
                    module.predictor.network, folder / _INITIAL_FILE, False, module._description()
                )
        _fit_and_test(trainer, module, data, folder, saver, resume)
    return module.predictor.eval().requires_grad_(False)
