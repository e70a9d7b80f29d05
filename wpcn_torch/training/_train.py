"""Runs a recipe from its first step, or from where it was killed, to its stored predictor."""

import json
import os
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import lightning
import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from ..channels._observation import Observe
from ..kernels.runtime._compile import compiled_only
from ..networks._predictor import Predictor
from ..networks._weights import WEIGHTS_FILE, load_network, save_network
from ..recipes._recipe import RECIPE_FILE, Recipe
from ..support._devices import CPU
from ..support._errors import warn_user
from ..support._io import PathLike, as_path, format_tag, write_text
from ._checkpoints import Saver, Stopped, newest
from ._data_module import ChannelDataModule
from ._losses import LOSSES, Loss, decide
from ._module import PredictorModule
from ._observe_weights import OBSERVE_FILE, restore_observe, save_observe
from ._run_folder import INITIAL_FILE, METRICS_FILE, check_folder, held, stored_network
from ._start import recipe_as_run
from ._trainer import Progress, listed, quietly, trainer_for

_METRICS_VERSION = 7


def _try_out(module: PredictorModule, data: ChannelDataModule) -> None:
    """Run one batch, so that bad data or a wrong neural network fail before anything is written."""
    if module.recipe.accelerator == "gpu" and not CUDAAccelerator.is_available():
        raise ValueError(
            "accelerator: gpu needs CUDA, which is not available here; use cpu, also to resume a "
            "run that began on a GPU (Apple's MPS has no double precision)"
        )
    module.cpu()
    data.setup("fit")
    with torch.no_grad(), module._seeded(0):
        for batch in data.val_dataloader():
            decide(module.predictor.eval(), batch)
    module.train()


@contextmanager
def _on_the_accelerator(recipe: Recipe, network: nn.Module | None) -> Iterator[None]:
    """Run on the recipe's accelerator, whatever the default device or the network's device is."""
    weights = network.parameters() if isinstance(network, nn.Module) else ()
    away = next((weight.device for weight in weights if not weight.is_cpu), None)
    if recipe.accelerator == "cpu" and away is not None:
        warn_user(
            f"the network is on {away}, but the recipe's accelerator is cpu, so it is trained on "
            "the CPU; for CUDA, set accelerator='gpu'"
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
    best = newest(saver.last if saver.score is None else saver.best)
    network, _ = load_network(best, module.predictor.network)
    if (observe := module._trained_observe()) is not None:
        restore_observe(observe, best)
    (metrics,) = trainer.test(module, datamodule=data, verbose=False)
    if trainer.is_global_zero:
        save_network(network, folder / WEIGHTS_FILE, resume, module._description())
        if observe is not None:
            save_observe(observe, folder / OBSERVE_FILE, resume)
        local = {} if module._local is None else {"shares_of": module._local}
        seen = {} if module.recipe.observe is None else {"observe": module.recipe.observe}
        stored = format_tag("metrics", _METRICS_VERSION) | local | seen | dict(metrics)
        stored["test/samples"] = round(metrics["test/samples"])
        write_text(folder / METRICS_FILE, json.dumps(stored, indent=2) + "\n")


@contextmanager
def _stopping_cleanly(saver: Saver, folder: Path, is_first_rank: bool) -> Iterator[None]:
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
        if is_first_rank:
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
            the CPU, and must draw from `generator`. An `nn.Module` gets them on its own device, and
            is trained in place with the predictor. It ends in eval mode with the best checkpoint's
            weights, which `observe.safetensors` also holds.
        callbacks: Lightning's, beside ours. A run that one of them stops is tested and saved.
        logger: Lightning's, one or several, beside our TensorBoard logs.
        resume: Carry on from the last checkpoint in `out`, if there is one.
        progress: Show a bar on stderr.

    Returns:
        The `Predictor` of the best checkpoint, in eval mode and with frozen weights.

    Raises:
        FileExistsError: If `out` is in use, and is not being resumed.
        ValueError: If the recipe cannot be run, or differs from that of the run to resume.

    Notes:
        While it trains, a run locks its folder against a second one. The folder can be moved before
        a resume, and a damaged `last.ckpt` falls back on `best.ckpt`. Its `recipe.yaml` names the
        neural network and the loss that were really used, and `initial.safetensors` keeps the
        starting weights of a predictor that was passed. For a neural network of your own, each step
        seeds torch's global generator and then restores it, so that dropout repeats.

    Example:
        >>> import wpcn_torch as wpcn
        >>> recipe = wpcn.Recipe(network="steering", steps=2, validations=1)
        >>> bool(wpcn.train(recipe, "run").solve(wpcn.paper_channel()).rate > 0)
        True
    """
    folder, is_first_rank = as_path(out), int(os.environ.get("RANK", 0)) == 0
    callbacks = [
        *listed(callbacks, Callback, "callbacks"),
        *[Progress()] * (progress and is_first_rank),
    ]
    loggers = listed(logger, Logger, "logger")
    begun = resume and (folder / RECIPE_FILE).exists() and any(folder.glob("checkpoints/*.ckpt"))
    start = recipe
    if begun and recipe.initial_weights is not None and network is None:
        # The checkpoints hold all that is needed of those weights, which may have moved since.
        start = recipe.model_copy(update={"initial_weights": None} | stored_network(folder))
    module = PredictorModule(start, network, loss)
    used = None if network is None and recipe.initial_weights is None else module.predictor.network
    module.recipe = recipe_as_run(
        recipe, used, loss, None if network is None else folder / INITIAL_FILE
    )
    data = ChannelDataModule(module.recipe, observe)
    module.recipe = data.recipe
    if is_first_rank:
        # The first release recorded the recipe's network even if another was passed.
        check_folder(
            folder,
            resume,
            module.recipe,
            *([recipe_as_run(recipe, None, loss, None)] * (observe is None)),
        )
    if resume and (folder / METRICS_FILE).exists():
        if isinstance(observe, nn.Module) and (folder / OBSERVE_FILE).exists():
            best = newest(folder / "checkpoints/best.ckpt")
            restore_observe(observe.eval(), best if best.exists() else folder / OBSERVE_FILE)
        return Predictor.load(folder, module.predictor.network)
    saver = (
        Saver(folder, "val/share_mean", 1)
        if module.recipe.loss in LOSSES
        else Saver(folder, "val/loss", -1)
    )
    with ExitStack() as stack:
        stack.enter_context(_on_the_accelerator(recipe, network))
        _try_out(module, data)
        stack.enter_context(quietly())
        trainer = trainer_for(module.recipe, folder, [*callbacks, saver], loggers)
        if is_first_rank:
            stack.enter_context(held(folder))
        stack.enter_context(_stopping_cleanly(saver, folder, is_first_rank))
        if is_first_rank and not (resume and (folder / RECIPE_FILE).exists()):
            write_text(folder / RECIPE_FILE, module.recipe.to_yaml())
            if network is not None:
                save_network(
                    module.predictor.network, folder / INITIAL_FILE, False, module._description()
                )
        _fit_and_test(trainer, module, data, folder, saver, resume)
    return module.eval().predictor.requires_grad_(False)
