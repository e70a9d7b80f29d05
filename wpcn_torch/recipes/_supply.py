"""Batches as a pure function of the seed and an index, so that runs repeat and resume exactly."""

import bisect
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..channels._scenario import Scenario, seeded_generator
from ..model._system import DEFAULT_SYSTEM, System
from ..readers.channels._axes import FILE_KEYS
from ..readers.channels._load import load_links
from ..storage._dataset import LabelledDataset
from ._settings import SystemSettings
from ._source import VARIED_KEYS, Source

Samples = dict[str, Tensor]  # h, perhaps g, perhaps labels


def as_links(h: Tensor, g: Tensor | None) -> Samples:
    """The channels under their names in a shard."""
    return {"h": h} if g is None else {"h": h, "g": g}


def _scramble(words: np.ndarray) -> np.ndarray:
    for multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        words = (words ^ (words >> np.uint64(31))) * np.uint64(multiplier)
    return words ^ (words >> np.uint64(31))


def in_split(h: Tensor, split: str) -> Tensor:
    """`(N,)` Which of the complex128 channels `(N, M, K)` are in "train", "validation" or "test".

    A hash of the values decides, 80 : 10 : 10, so copies of a channel never land on two sides.
    """
    words = h.contiguous().numpy().view(np.uint64).reshape(len(h), -1)
    tenth = _scramble(_scramble(words + np.arange(words.shape[1], dtype=np.uint64)).sum(-1)) % 10
    return torch.from_numpy(
        {"validation": tenth == 0, "test": tenth == 1, "train": tenth > 1}[split]
    )


def take(samples: Samples, rows: Tensor | slice) -> Samples:
    """Select these `rows` of every tensor."""
    return {name: value[rows] for name, value in samples.items()}


def gather(
    shard: Callable[[int], Samples], shards: int, split: str | None, most: int | None
) -> Samples:
    """The first `most` samples (or all) of `split` (or of any), from as few shards as needed."""
    parts: list[Samples] = []
    for index in range(shards):
        samples = shard(index)
        parts.append(samples if split is None else take(samples, in_split(samples["h"], split)))
        if most is not None and sum(len(part["h"]) for part in parts) >= most:
            break
    return {name: torch.cat([part[name] for part in parts])[:most] for name in parts[0]}


class Supply(ABC):
    """The channels of one source."""

    labelled_by: str | None = None  # the method behind any labels that come with them

    @abstractmethod
    def batch(self, index: int, size: int, generator: torch.Generator) -> Samples:
        """Training batch number `index`."""

    @abstractmethod
    def held_out(self, split: str, size: int, generator: torch.Generator) -> Samples:
        """Up to `size` samples for "validation" or "test"."""


class _Drawn(Supply):
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def batch(self, index: int, size: int, generator: torch.Generator) -> Samples:
        return as_links(*self.scenario.draw(size, generator))

    def held_out(self, split: str, size: int, generator: torch.Generator) -> Samples:
        return self.batch(0, size, generator)


class _Stored(Supply):
    """Each pass takes the shards in a new order, and the samples of each in a new order."""

    def __init__(
        self, name: str, shard: Callable[[int], Samples], sizes: list[int], seed: int
    ) -> None:
        self.name, self.shard, self.sizes, self.seed = name, shard, sizes, seed
        self._visit: tuple[int, Tensor] = (-1, torch.empty(0, device="cpu"))

    def _shuffled(self, count: int, index: int) -> Tensor:
        return torch.randperm(
            count, generator=seeded_generator(self.seed, "shuffle", index), device="cpu"
        )

    def batch(self, index: int, size: int, generator: torch.Generator) -> Samples:
        lengths = [math.ceil(0.8 * count / size) for count in self.sizes]
        lap, position = divmod(index, sum(lengths))
        first_visit = lap * (len(lengths) + 1)
        order = self._shuffled(len(lengths), first_visit).tolist()
        starts = [0, *itertools.accumulate(lengths[shard] for shard in order)]
        turn = bisect.bisect_right(starts, position) - 1
        # A last shard of a few samples may have none for training; the next one then stands in.
        for shard in order[turn:] + order[:turn]:
            samples = self.shard(shard)
            if self._visit[0] != first_visit + shard + 1:
                rows = in_split(samples["h"], "train").nonzero()[:, 0]
                self._visit = (
                    first_visit + shard + 1,
                    rows[self._shuffled(len(rows), first_visit + shard + 1)],
                )
            if len(rows := self._visit[1]):
                places = (position - starts[turn]) * size + torch.arange(
                    min(size, len(rows)), device="cpu"
                )
                return take(samples, rows[places % len(rows)])
        raise self._too_small("train")

    def held_out(self, split: str, size: int, generator: torch.Generator) -> Samples:
        samples = gather(self.shard, len(self.sizes), split, size)
        if not len(samples["h"]):
            raise self._too_small(split)
        return samples

    def _too_small(self, split: str) -> ValueError:
        return ValueError(
            f"{self.name} has too few different channels ({sum(self.sizes)} samples) to set any "
            "aside "
            f"for {split}; about 100 are needed"
        )


def read_file(source: Source) -> Samples:
    """The channels in the file that `source` names."""
    assert source.file is not None
    return as_links(*load_links(source.file, **{key: getattr(source, key) for key in FILE_KEYS}))


def open_source(source: Source, shared: SystemSettings, seed: int) -> tuple[Supply, System]:
    """The channels of `source`, and the system to solve them for, given the `shared` fields."""
    system = source.system.over(shared.over(DEFAULT_SYSTEM))
    if source.scenario is not None:
        return _Drawn(source.scenario), system
    if source.dataset is not None:
        dataset = LabelledDataset(source.dataset)
        asked = source.system.over(shared.over(dataset.system))
        if (
            any(getattr(source, key) for key in VARIED_KEYS)
            or asked.to_dict() != dataset.system.to_dict()
        ):
            raise ValueError(
                f"{source.dataset} was labelled for {dataset.system}; the recipe cannot change that"
            )
        supply = _Stored(source.dataset, dataset.shard, dataset.shard_sizes, seed)
        supply.labelled_by = dataset.method
        return supply, dataset.system
    links = read_file(source)
    return _Stored(str(source.file), lambda _: links, [len(links["h"])], seed), system
