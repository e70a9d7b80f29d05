"""Labelled data sets on disk: a manifest, and shards that each carry a checksum."""

import json
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..channels._scenario import Scenario
from ..model._system import System, refuse_unknown
from ..support._io import PathLike, as_path, check_format, read_text
from ..support._tensor_files import read_tensors, write_tensors

MANIFEST = "manifest.json"
FORMAT, VERSION = "dataset", 7


def read_manifest(folder: Path) -> dict[str, Any]:
    """The settings that the data set in `folder` was made with."""
    path = folder / MANIFEST
    if not path.exists():
        raise FileNotFoundError(f"{folder} is not a data set: there is no {path}")
    try:
        manifest = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    check_format(manifest, FORMAT, VERSION, path)
    if missing := sorted({"samples", "shard_size", "seed", "scenario", "system"} - manifest.keys()):
        raise ValueError(f"{path} is damaged: it lacks {', '.join(missing)}")
    refuse_unknown(manifest["system"], path)
    return manifest


def shard_sizes(manifest: dict[str, Any]) -> list[int]:
    """How many samples each shard holds."""
    samples, size = manifest["samples"], manifest["shard_size"]
    return [min(size, samples - index * size) for index in range(math.ceil(samples / size))]


def shard_path(folder: Path, index: int) -> Path:
    """Where shard `index` lives."""
    return folder / f"shard-{index:05d}.safetensors"


def write_shard(
    folder: Path, manifest: dict[str, Any], index: int, tensors: dict[str, Tensor]
) -> None:
    """Store a shard. Its checksum also covers the manifest and its index, so it cannot stray."""
    # safetensors has no complex128.
    stored = {name: torch.view_as_real(t) if t.is_complex() else t for name, t in tensors.items()}
    write_tensors(shard_path(folder, index), stored, [manifest, index], {})


def read_shard(folder: Path, manifest: dict[str, Any], index: int) -> dict[str, Tensor]:
    """The tensors of a shard, once its checksum holds."""
    path = shard_path(folder, index)
    try:
        stored, metadata = read_tensors(path, lambda _: [manifest, index])
    except ValueError:
        metadata = {}
    if "sha256" not in metadata:
        raise ValueError(
            f"{path} is damaged, or does not belong with {MANIFEST}; delete it and run the same "
            "`wpcn generate` again"
        )
    return {name: torch.view_as_complex(t) if t.ndim == 4 else t for name, t in stored.items()}


class LabelledDataset(torch.utils.data.Dataset[dict[str, Tensor]]):
    """A data set that `generate_dataset` wrote. At most one shard is in memory at a time.

    A sample is a dictionary of `h` (and `g`, unless reciprocal) and the solver-computed `rate`,
    `tau`, `beams`, `powers`, `upper_bound` and `status`, shaped as in `Solution`. TDMA's labels
    have `slots` too. User k receives g_kᴴv from the beam v.

    Args:
        path: The data set's folder.

    Attributes:
        scenario: What the channels were drawn from; `None` if they were the user's own.
        system: The system that they were solved for.
        seed: The seed of the draws.
        shard_sizes: The number of samples in each shard.

    Raises:
        FileNotFoundError: If the folder is no data set, or lacks a shard.

    Example:
        >>> import wpcn_torch as wpcn
        >>> _ = wpcn.generate_dataset("labels", wpcn.Scenario(), 10)
        >>> dataset = wpcn.LabelledDataset("labels")
        >>> len(dataset), tuple(dataset[0]["h"].shape)
        (10, (6, 4))
    """

    def __init__(self, path: PathLike) -> None:
        self._folder = as_path(path)
        self._manifest = manifest = read_manifest(self._folder)
        self.scenario = None if manifest["scenario"] is None else Scenario(**manifest["scenario"])
        self.system = System(**manifest["system"])
        self.seed: int = manifest["seed"]
        self.shard_sizes = shard_sizes(manifest)
        self._held: dict[int, dict[str, Tensor]] = {}
        for index in range(len(self.shard_sizes)):
            if not (shard := shard_path(self._folder, index)).exists():
                raise FileNotFoundError(
                    f"{shard} is missing; run the same `wpcn generate` again to finish"
                )

    @property
    def method(self) -> str:
        """The method that computed the labels."""
        return self._manifest.get("method", "optimal")

    def __len__(self) -> int:
        return self._manifest["samples"]

    def shard(self, index: int) -> dict[str, Tensor]:
        """Read all the samples of one shard.

        Args:
            index: The shard's number, from 0.

        Returns:
            The same keys as in a sample, with one more axis in front.

        Raises:
            ValueError: If the shard is damaged.
        """
        index = range(len(self.shard_sizes))[index]
        if index not in self._held:
            self._held = {index: read_shard(self._folder, self._manifest, index)}
        return dict(self._held[index])

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        shard, row = divmod(range(len(self))[index], self._manifest["shard_size"])
        # A view would keep the whole shard alive.
        return {name: value[row].clone() for name, value in self.shard(shard).items()}
