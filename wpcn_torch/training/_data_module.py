"""A recipe's channels as a `LightningDataModule`."""

import math
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Dataset

from ..api._methods import is_local
from ..api._solve import reference_for, solve
from ..channels._estimation import draw_true_channels
from ..channels._scenario import seeded_generator, user_angles
from ..model._fields import SETTINGS
from ..model._solution import Status
from ..model._system import System, flat_fields, system_from
from ..solvers._truth import on_the_truth
from ..sources._recipe import Recipe
from ..sources._source import draw_conditions
from ..sources._supply import Samples, Supply, as_links, open_source
from ..support._devices import CPU, in_double
from ._generate import label

ON_ESTIMATE = "optimal-on-estimate"
REFERENCES = ("zf-joint", "zf-separate", ON_ESTIMATE)
_ERROR_DRAWS = 4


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


def reference_of(batch: Samples) -> str:
    """The method that the shares of this batch are of."""
    return reference_for(system_from(batch), batch.get("g", batch["h"]).shape[1])


def _add_references(batch: Samples, labelled_by: str | None) -> None:
    """Add the reference on the true channels, and the rates of the methods to compare with."""
    system, tau, uncertain = system_from(batch), batch.get("fixed_tau"), "true_h" in batch
    best, reference = batch, reference_of(batch)
    if uncertain or labelled_by not in (None, reference):
        best = label(as_links(*true_links(batch)), system, method=reference, tau=tau)
    batch |= {f"optimal_{name}": best[name] for name in ("rate", "tau", "beams", "status")}
    _, antennas, users = batch["h"].shape
    forces_zeros = users <= antennas and not is_local(reference)
    applies = {ON_ESTIMATE: uncertain, "zf-joint": forces_zeros}
    applies["zf-separate"] = forces_zeros and system.objective == "min"
    for name in REFERENCES:
        if applies[name]:
            found = solve(
                batch["h"], batch.get("g"), system, reference if name == ON_ESTIMATE else name, tau
            )
            batch[name] = (
                on_the_truth(found, *true_links(batch), system) if uncertain else found
            ).rate


class _Resumable(DataLoader[Samples]):
    """Tells Lightning that it can resume at any step. The step is all the state that it has."""

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def _loader(batches: Any) -> DataLoader[Samples]:
    # Without a generator of its own, a loader draws from the global one.
    return _Resumable(
        batches, batch_size=None, generator=torch.Generator(torch.get_default_device())
    )


class _Stretch(Dataset[Samples]):
    def __init__(self, data: "ChannelDataModule", numbers: range) -> None:
        self.data, self.numbers = data, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Samples:
        return self.data._training_batch(self.numbers[index])


class ChannelDataModule(lightning.LightningDataModule):
    """Serves the sources of `recipe` in turn. No channel is in two of train, validation and test.

    A batch is a dictionary of `h`, perhaps `g`, the system's fields and, where they are needed,
    the labels of `LabelledDataset`; `batch["system"]` is the `System`. Where the recipe asks for
    them it has `fixed_tau`, and `channel_error` with `true_h` and perhaps `true_g`, which are
    `(draws, B, M, K)`. An epoch is the stretch between two validations, and holds new batches
    each time, so give your own `Trainer` `reload_dataloaders_every_n_epochs=1`, and
    `use_distributed_sampler=False`: each rank already gets its own.
    """

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe = recipe
        self._sources: list[tuple[Supply, System]] = []
        self._held_out: dict[str, list[Samples]] = {}

    def setup(self, stage: str) -> None:
        """Open the sources and label the held-out channels, once."""
        if not self._sources:
            self._sources = [
                open_source(source, self.recipe.system, self.recipe.seed)
                for source in self.recipe.sources
            ]
            for split in ("validation", "test"):
                self._held_out[split] = [
                    self._held_out_batch(split, i) for i in range(len(self._sources))
                ]

    def _with_conditions(
        self, samples: Samples, source: int, generator: torch.Generator, draws: int, labelled: bool
    ) -> Samples:
        settings, (count, _, users) = self.recipe.sources[source], samples["h"].shape
        fields: dict[str, Any] = {
            name: value if name in SETTINGS else in_double(value, CPU)
            for name, value in flat_fields(self._sources[source][1]).items()
        }
        error = (
            self.recipe.channel_error if settings.channel_error is None else settings.channel_error
        )
        batch = samples | draw_conditions(settings, fields, error, (count, users), generator)
        if "channel_error" in batch:
            truth = draw_true_channels(
                batch["h"],
                batch.get("g"),
                channel_error=batch["channel_error"],
                generator=generator,
                draws=draws,
            )
            batch |= {f"true_{name}": value for name, value in as_links(*truth).items()}
        if labelled and "rate" not in batch:
            system = system_from(batch)
            batch = label(batch, system, method=reference_of(batch), tau=batch.get("fixed_tau"))
        return _Batch(batch)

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
        generator = seeded_generator(self.recipe.seed, split, source)
        samples = supply.held_out(split, self.recipe.validation_samples, generator)
        batch = self._with_conditions(samples, source, generator, draws=1, labelled=True)
        if scenario is not None:
            again = seeded_generator(self.recipe.seed, split, source)
            batch["angles"] = user_angles(scenario, len(batch["h"]), again)
        _add_references(batch, supply.labelled_by)
        if not (batch["optimal_status"] == Status.OK).any():
            raise ValueError(
                f"no {split} channel of source {source} can be served under its system"
            )
        return batch

    def train_dataloader(self) -> DataLoader[Samples]:
        """This rank's batches from the trainer's step up to the next validation."""
        trainer, length = self.trainer, math.ceil(self.recipe.steps / self.recipe.validations)
        step, rank, ranks = (
            (trainer.global_step, trainer.global_rank, trainer.world_size) if trainer else (0, 0, 1)
        )
        end = (step // length + 1) * length
        end = min(end, self.recipe.steps) if step < self.recipe.steps else end
        return _loader(_Stretch(self, range(step * ranks + rank, end * ranks, ranks)))

    def val_dataloader(self) -> DataLoader[Samples]:
        """One labelled batch per source, the same on every rank."""
        return _loader(self._held_out["validation"])

    def test_dataloader(self) -> DataLoader[Samples]:
        """One labelled batch per source, the same on every rank."""
        return _loader(self._held_out["test"])
