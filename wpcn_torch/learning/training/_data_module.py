"""A recipe's channels as a `LightningDataModule`."""

import math
from dataclasses import fields
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Dataset

from ..._system import System
from ...channels._scenario import seeded_generator
from ...solvers._registry import solve_by_name
from ..data._generate import label
from ..data._sources import Samples, Supply, open_source
from ._recipe import Recipe

REFERENCES = ("zf-joint", "zf-separate")


def system_of(batch: Samples) -> System:
    """The system that travels in a batch."""
    return System(*(batch[field.name] for field in fields(System)))


def _loader(batches: Any) -> DataLoader[Samples]:
    # Without a generator of its own, a loader draws from the global one.
    return DataLoader(batches, batch_size=None, generator=torch.Generator())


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
    the labels of `LabelledDataset`. An epoch is the stretch between two validations, and holds
    new batches each time, so give your own `Trainer` `reload_dataloaders_every_n_epochs=1`, and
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

    def _with_system(
        self, samples: Samples, source: int, generator: torch.Generator, labelled: bool
    ) -> Samples:
        system = self._sources[source][1].to_dict()
        batch = samples | {
            name: torch.tensor(value, dtype=torch.float64) for name, value in system.items()
        }
        if spread := self.recipe.sources[source].noise_spread_db:
            share = torch.rand(len(batch["h"]), generator=generator, dtype=torch.float64)
            batch["noise"] = batch["noise"] * ((2 * share - 1) * (spread * math.log(10) / 10)).exp()
        return label(batch, system_of(batch)) if labelled and "rate" not in batch else batch

    def _training_batch(self, number: int) -> Samples:
        index, source = divmod(number, len(self._sources))
        generator = seeded_generator(self.recipe.seed, "train", number)
        samples = self._sources[source][0].batch(index, self.recipe.batch_size, generator)
        return self._with_system(samples, source, generator, self.recipe.loss == "supervised")

    def _held_out_batch(self, split: str, source: int) -> Samples:
        generator = seeded_generator(self.recipe.seed, split, source)
        samples = self._sources[source][0].held_out(
            split, self.recipe.validation_samples, generator
        )
        batch = self._with_system(samples, source, generator, labelled=True)
        _, antennas, users = batch["h"].shape
        if not (batch["status"] == 0).any():
            raise ValueError(
                f"no {split} channel of source {source} can be served under its system"
            )
        for method in REFERENCES if users <= antennas else ():
            batch[method] = solve_by_name(batch["h"], batch.get("g"), system_of(batch), method).rate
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
