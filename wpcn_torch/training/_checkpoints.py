"""Saving a run as it goes and when it is told to stop, and finding where to carry on."""

import io
import math
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO

from ..support._io import atomic_write, load_torch_file

_SCORE_KEY, _STOPPED_KEY = "wpcn_score", "wpcn_stopped_early"
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def _stand_in(path: Path) -> Path:
    return path.with_stem(f"{path.stem}-newer")


def newest(path: Path) -> Path:
    """Return this checkpoint, or the newer one written while another process had it open."""
    return _stand_in(path) if _stand_in(path).exists() else path


def _write(path: Path, content: memoryview) -> None:
    with atomic_write(path, overwrite=True) as stream:
        stream.write(content)


class SafeCheckpoints(CheckpointIO):
    """Writes checkpoints atomically, and never runs code from one."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()  # torch.save would report a full disk as an internal error
        torch.save(checkpoint, buffer)
        path = Path(path)
        try:
            _write(path, buffer.getbuffer())
            _stand_in(path).unlink(missing_ok=True)
        except PermissionError:
            if not path.exists():
                raise
            _write(_stand_in(path), buffer.getbuffer())
            warnings.warn(
                f"{path} cannot be replaced, as when another program has it open; until it can, "
                f"the run is saved as {_stand_in(path).name}",
                stacklevel=1,
            )

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        checkpoint = load_torch_file(Path(path))
        if _SCORE_KEY not in checkpoint:  # the first release's callback is gone
            checkpoint["callbacks"] = {}
        # Batches depend on their count alone, so carry on as at the start of an epoch.
        step, loop = checkpoint["global_step"], checkpoint["loops"]["fit_loop"]
        batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
        epoch = epochs["total"]["processed"]
        for counts, count in (
            # More than the steps, if they accumulate.
            (batches["total"], batches["total"]["processed"]),
            (batches["current"], 0),
            (epochs["total"], epoch),
            (epochs["current"], epoch),
        ):
            counts.update(dict.fromkeys(counts, count))
        batches["is_last_batch"] = False
        loop["epoch_loop.state_dict"]["_batches_that_stepped"] = step
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        """Delete a checkpoint, which only a user's own `ModelCheckpoint` asks for."""
        with suppress(FileNotFoundError, PermissionError):
            Path(path).unlink()


def _opened(path: Path, consequence: str) -> dict[str, Any] | None:
    try:
        return load_torch_file(path) if path.exists() else None
    except ValueError as error:
        print(f"{error}; {consequence}", file=sys.stderr)
        return None


def _score_of(checkpoint: dict[str, Any]) -> float | None:
    if _SCORE_KEY in checkpoint:
        return checkpoint[_SCORE_KEY]
    # Where the first release left it.
    scores = [state.get("best_model_score") for state in checkpoint.get("callbacks", {}).values()]
    return next((float(score) for score in scores if score is not None), None)


def _opens_safely(state: Any) -> bool:
    try:
        torch.save(state, buffer := io.BytesIO())
        torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError):
        return False
    return True


class Stopped(Exception):
    """Leaves Lightning's loop once the run is saved."""


class Saver(Checkpoint):
    """Writes `last.ckpt` and `best.ckpt` after each validation, and `last.ckpt` on a signal.

    The best is that of the highest `sign` × `metric`. Its score is read from `best.ckpt` itself,
    so that it survives a move of the folder. Lightning calls a `Checkpoint` after the other
    callbacks, whose states are then up to date.
    """

    def __init__(self, folder: Path, metric: str, sign: int) -> None:
        self.best, self.last = (
            folder / "checkpoints" / f"{name}.ckpt" for name in ("best", "last")
        )
        self.metric, self.sign = metric, sign
        self.score: float | None = None
        self.signal: int | None = None

    def resume_point(self) -> Path | None:
        """Find the newest intact checkpoint, and read the best score so far."""
        best_path, last_path = newest(self.best), newest(self.last)
        best = _opened(best_path, "the next validation will replace it")
        self.score = None if best is None else _score_of(best)
        if best is None and last_path.exists():
            load_torch_file(last_path)  # with nothing to fall back on, damage is an error
        elif _opened(last_path, f"carrying on from {best_path.name}") is None:
            return None if best is None else best_path
        return last_path

    def _take_signals(self) -> None:
        def note(number: int, _: Any) -> None:
            impatient, self.signal = self.signal == number == signal.SIGINT, number
            if impatient:
                raise Stopped

        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, note)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Make Ctrl-C and SIGTERM wait for the end of a step. A second Ctrl-C does not wait."""
        before = {number: signal.getsignal(number) for number in _SIGNALS}
        self._take_signals()
        try:
            yield
        finally:
            for number, handler in before.items():
                if handler is not None and signal.getsignal(number) is not handler:
                    signal.signal(number, handler)

    def _told_to_stop(self, trainer: Trainer) -> bool:
        return trainer.strategy.reduce_boolean_decision(self.signal is not None, all=False)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._take_signals()  # back from Lightning, whose handler exits with 0

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if not trainer.is_last_batch and self._told_to_stop(trainer):
            trainer.save_checkpoint(self.last, weights_only=False)
            raise Stopped

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        score = self.sign * float(trainer.callback_metrics[self.metric])
        better = self.score is None or score > self.score or math.isnan(self.score)
        if trainer.strategy.reduce_boolean_decision(better, all=False):
            self.score = score
            trainer.save_checkpoint(self.best, weights_only=False)
        trainer.save_checkpoint(self.last, weights_only=False)
        if self._told_to_stop(trainer):
            raise Stopped

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[_SCORE_KEY], checkpoint[_STOPPED_KEY] = self.score, trainer.should_stop
        states = checkpoint.get("callbacks", {})
        for name in [name for name, state in states.items() if not _opens_safely(state)]:
            del states[name]
            warnings.warn(
                f"the state of the callback {name} holds more than tensors and plain values, so "
                "it is not saved, and a resumed run starts it afresh",
                stacklevel=1,
            )

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        trainer.should_stop = checkpoint.get(_STOPPED_KEY, False)
