"""A recipe's channels as a `LightningDataModule`."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import count, islice
from typing import Any, Self

import lightning
import torch
from lightning.pytorch.callbacks import BatchSizeFinder
from torch import nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from ..api._methods import is_local
from ..api._solve import reference_for, solve, uplink_kind_of
from ..channels._estimation import draw_true_channels
from ..channels._observation import Observe, as_observe, is_trainable, observed
from ..channels._scenario import seeded_generator, user_angles
from ..model._fields import SETTINGS
from ..model._solution import Status
from ..model._system import System, flat_fields, system_from
from ..networks._weights import read_weights
from ..recipes._recipe import Recipe
from ..recipes._source import draw_conditions
from ..recipes._supply import Samples, Supply, as_links, open_source
from ..solvers.engine._chunks import keeping_unserved_beams
from ..solvers.uplink._true_channels import on_the_truth
from ..support._devices import CPU, in_double
from ..support._errors import Unsupported
from ..support._user_code import name_of
from ._generate import label
from ._start import local_checkpoint, stored_recipe

ON_ESTIMATE = "optimal-on-estimate"
REFERENCES = ("zf-joint", "zf-separate", ON_ESTIMATE)
OBSERVATION_SEED = "observation_seed"  # in a batch whose `observe` is trained
_ERROR_DRAWS, _SEEDS = 4, 2**62
_NO_BATCH_SIZE_FINDER = (
    "Tuner.scale_batch_size is not supported, since it needs a data set of single samples; set the "
    "recipe's batch_size"
)


class _Batch(Samples):
    """Flat fields, from which `batch["system"]` is put together on demand."""

    def __missing__(self, key: str) -> System:
        if key != "system":
            raise KeyError(key)
        return system_from(self)


def true_links(batch: Samples) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The channels that a held-out batch is scored on."""
    if "true_h" not in batch:
        return batch["h"], batch.get("g")
    return batch["true_h"][0], batch["true_g"][0] if "true_g" in batch else None


def observed_again(batch: Samples, observe: Observe) -> Samples:
    """Copy a batch with what `observe` now sees of its true channels, and keep the graph."""
    generator = torch.Generator().manual_seed(int(batch[OBSERVATION_SEED]))
    seen = observed(observe, *true_links(batch), generator, keep_graph=True)
    return _Batch(batch | as_links(*seen))


def reference_of(batch: Samples) -> str:
    """Name the method whose rate counts as the optimum for this batch."""
    return reference_for(system_from(batch), batch.get("g", batch["h"]).shape[1])


def _add_reference(batch: Samples, labelled_by: str | None) -> None:
    """Add the reference's solution on the true channels."""
    system, tau, uncertain = system_from(batch), batch.get("fixed_tau"), "true_h" in batch
    best, reference = batch, reference_of(batch)
    if uncertain or labelled_by not in (None, reference):
        best = label(as_links(*true_links(batch)), system, method=reference, tau=tau)
    batch |= {f"optimal_{name}": best[name] for name in ("rate", "tau", "beams", "status")}


def add_rivals(batch: Samples) -> None:
    """Add the rates of the methods to compare with, which see what the predictor sees."""
    system, tau, uncertain = system_from(batch), batch.get("fixed_tau"), "true_h" in batch
    reference = reference_of(batch)
    _, antennas, users = batch["h"].shape
    forces_zeros = users <= antennas and not is_local(reference)
    applies = {ON_ESTIMATE: uncertain, "zf-joint": forces_zeros}
    applies["zf-separate"] = forces_zeros and system.objective == "min"
    for name in REFERENCES:
        if applies[name]:
            method = reference if name == ON_ESTIMATE else name
            try:
                with keeping_unserved_beams():
                    found = solve(batch["h"], batch.get("g"), system, method, tau)
            except Unsupported:  # nobody asked for this rival, so it is just left out
                continue
            batch[name] = found.rate
            if uncertain:
                kind = uplink_kind_of(method)
                batch[name] = on_the_truth(found, true_links(batch), system, kind).rate


@contextmanager
def _at_rest(observe: Observe) -> Iterator[None]:
    """Put a module that is being trained in eval mode, so that a look at it changes nothing."""
    parts = observe.modules() if isinstance(observe, nn.Module) and is_trainable(observe) else ()
    modes = {part: part.training for part in parts}
    try:
        for part in modes:
            part.training = False
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


class _Resumable(DataLoader[Samples]):
    """Tells Lightning that it can resume at any step. The step is all the state that it has."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class _Numbers(DistributedSampler[int]):
    """`length` batch numbers, new in each epoch. Under DDP, Lightning replaces any other kind."""

    def __init__(self, length: int, numbers: Callable[[], Iterable[int]]) -> None:
        super().__init__(range(length), num_replicas=1, rank=0, shuffle=False)  # type: ignore[arg-type]
        self.numbers = numbers

    def __iter__(self) -> Iterator[int]:
        yield from islice(self.numbers(), len(self))


class _Batches(Dataset[Samples]):
    def __init__(self, batch: Callable[[int], Samples], length: int) -> None:
        self.batch, self.length = batch, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, number: int) -> Samples:
        return self.batch(number)


def _loader(batches: Any, numbers: Callable[[], Iterable[int]] = count) -> DataLoader[Samples]:
    # Without a generator of its own, a loader draws from the global one.
    generator = torch.Generator(torch.get_default_device())
    sampler = _Numbers(len(batches), numbers)
    return _Resumable(batches, batch_size=None, sampler=sampler, generator=generator)


def batch_numbers(trainer: lightning.Trainer | None) -> Iterator[int]:
    """Count this rank's training batches, from where the trainer now stands."""
    if trainer is None:
        return count()
    done = trainer.fit_loop.epoch_loop.batch_progress.total.processed  # type: ignore[attr-defined]
    return count(done * trainer.world_size + trainer.global_rank, trainer.world_size)


class ChannelDataModule(lightning.LightningDataModule):
    """Serves the sources of `recipe` in turn. No channel is in two of train, validation and test.

    A batch is a dictionary of `h`, perhaps `g`, the system's fields and, where they are needed,
    the labels of `LabelledDataset`; `batch["system"]` is the `System`. Where the recipe asks for
    them it has `fixed_tau`, and `channel_error` with `true_h` and perhaps `true_g`, which are
    `(draws, B, M, K)`. Under `observe`, `h` and `g` are what is seen, the truth is one draw, and
    labels are the truth's. An epoch is the stretch between two validations. Every epoch and every
    rank gets new batches, under any `Trainer`.

    Args:
        recipe: Gives the sources, the sizes and the seeds.
        observe: `observe(h, g, generator)` returns what the access point sees, as for `train`. It
            replaces the recipe's. If it is an `nn.Module`, a `PredictorModule` trains it.

    Example:
        >>> import wpcn_torch as wpcn
        >>> data = wpcn.ChannelDataModule(wpcn.Recipe(batch_size=8, validation_samples=8))
        >>> data.setup("fit")
        >>> tuple(next(iter(data.train_dataloader()))["h"].shape)
        (8, 6, 4)
    """

    _observe: Observe | None = None

    def __init__(self, recipe: Recipe, observe: Observe | None = None) -> None:
        super().__init__()
        self.recipe = recipe
        if observe is not None:
            self._observe = as_observe(observe)
            self.recipe = Recipe.model_validate(dict(recipe) | {"observe": name_of(self._observe)})
        self._sources: list[tuple[Supply, System]] = []
        self._held_out: dict[str, list[Samples]] = {}

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Rebuild the data that a checkpoint was trained on, from the recipe in it.

        With a `recipe`, or for a subclass that has its own arguments, this is Lightning's method.

        Args:
            checkpoint_path: A `.ckpt` file: its path, an fsspec URL, or the open file.
            map_location: Passed to Lightning's method, where that is used.
            hparams_file: Lightning's argument, which applies only with a `recipe`.
            weights_only: Passed to Lightning's method, where that is used.
            **arguments: `observe`, if the run had one that cannot be imported by its name.

        Returns:
            The data module.

        Raises:
            ValueError: If the file is damaged, or `hparams_file` is given without a `recipe`.
        """
        if "recipe" in arguments or cls.__init__ is not ChannelDataModule.__init__:
            given = checkpoint_path, map_location, hparams_file, weights_only
            return super().load_from_checkpoint(*given, **arguments)
        if hparams_file is not None:
            raise ValueError("a checkpoint has its own recipe; for another, pass recipe=...")
        with local_checkpoint(checkpoint_path) as path:
            return cls(stored_recipe(path, read_weights(path)[0]), **arguments)

    def setup(self, stage: str) -> None:
        """Open the sources and label the held-out channels, once."""
        if any(
            isinstance(each, BatchSizeFinder) for each in getattr(self.trainer, "callbacks", ())
        ):
            raise ValueError(_NO_BATCH_SIZE_FINDER)
        if self._observe is None and self.recipe.observe is not None:
            self._observe = as_observe(self.recipe.observe)
        if not self._held_out:
            self._sources = [
                open_source(source, self.recipe.system, self.recipe.seed)
                for source in self.recipe.sources
            ]
            self._held_out = {
                split: [self._held_out_batch(split, i) for i in range(len(self._sources))]
                for split in ("validation", "test")
            }

    def _with_conditions(
        self, samples: Samples, source: int, generator: torch.Generator, draws: int, labelled: bool
    ) -> Samples:
        settings = self.recipe.sources[source]
        fields: dict[str, Any] = {
            name: value if name in SETTINGS else in_double(value, CPU)
            for name, value in flat_fields(self._sources[source][1]).items()
        }
        error = (
            self.recipe.channel_error if settings.channel_error is None else settings.channel_error
        )
        batch = samples | draw_conditions(
            settings, fields, error, samples["h"].shape[::2], generator
        )
        if labelled and "rate" not in batch:
            system = system_from(batch)
            batch = label(batch, system, method=reference_of(batch), tau=batch.get("fixed_tau"))
        return _Batch(batch | self._seen_and_true(batch, generator, draws))

    def _seen_and_true(self, batch: Samples, generator: torch.Generator, draws: int) -> Samples:
        """The links that the access point sees and the true ones, where those differ."""
        seen = batch["h"], batch.get("g")
        seed = {}
        if self._observe is not None:
            truth = {name: link[None] for name, link in as_links(*seen).items()}
            if is_trainable(self._observe):  # each step observes again, with the same noise
                seed[OBSERVATION_SEED] = torch.randint(_SEEDS, (), generator=generator, device=CPU)
                generator = torch.Generator().manual_seed(int(seed[OBSERVATION_SEED]))
            with torch.no_grad() if seed else nullcontext(), _at_rest(self._observe):
                seen = observed(self._observe, *seen, generator)
        elif "channel_error" in batch:
            error = batch["channel_error"]
            truth = as_links(
                *draw_true_channels(*seen, channel_error=error, generator=generator, draws=draws)
            )
        else:
            return {}
        return as_links(*seen) | {f"true_{name}": link for name, link in truth.items()} | seed

    def _training_batch(self, number: int) -> Samples:
        recipe = self.recipe
        index, source = divmod(number, len(self._sources))
        generator = seeded_generator(recipe.seed, "train", number)
        size = recipe.sources[source].samples_per_batch or recipe.batch_size
        samples = self._sources[source][0].batch(index, size, generator)
        return self._with_conditions(
            samples,
            source,
            generator,
            recipe.error_draws or _ERROR_DRAWS,
            recipe.loss == "supervised",
        )

    def _held_out_batch(self, split: str, source: int) -> Samples:
        supply, scenario = self._sources[source][0], self.recipe.sources[source].scenario
        seed = self.recipe.seed if self.recipe.held_out_seed is None else self.recipe.held_out_seed
        generator = seeded_generator(seed, split, source)
        samples = supply.held_out(split, self.recipe.validation_samples, generator)
        batch = self._with_conditions(samples, source, generator, draws=1, labelled=True)
        if scenario is not None:
            again = seeded_generator(seed, split, source)
            batch["angles"] = user_angles(scenario, len(batch["h"]), again)
        _add_reference(batch, supply.labelled_by)
        add_rivals(batch)
        if not (batch["optimal_status"] == Status.OK).any():
            raise ValueError(
                f"no {split} channel of source {source} can be served under its system"
            )
        return batch

    def train_dataloader(self) -> DataLoader[Samples]:
        """This rank's batches from the trainer's step up to the next validation."""
        length = math.ceil(self.recipe.steps / self.recipe.validations)
        if self.trainer and getattr(self.trainer, "reload_dataloaders_every_n_epochs", 0) == 1:
            step = self.trainer.global_step  # a resumed run may be partway there
            length -= step % length
            length = min(length, self.recipe.steps - step) if step < self.recipe.steps else length
        return _loader(_Batches(self._training_batch, length), self._numbers)

    def _numbers(self) -> Iterator[int]:
        return batch_numbers(self.trainer)

    def val_dataloader(self) -> DataLoader[Samples]:
        """One labelled batch per source, the same on every rank."""
        return _loader(self._held_out["validation"])

    def test_dataloader(self) -> DataLoader[Samples]:
        """One labelled batch per source, the same on every rank."""
        return _loader(self._held_out["test"])

    def predict_dataloader(self) -> DataLoader[Samples]:
        """The test's batches."""
        return self.test_dataloader()
