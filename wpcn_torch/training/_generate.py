"""Labels channels shard by shard, so that the work can be killed, resumed and shared out."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..api._methods import is_local
from ..api._solve import solve
from ..channels._scenario import Scenario, seeded_generator, warn_if_undescribed
from ..kernels.runtime._compile import compiled_only
from ..model._problem import Array, make_problem
from ..model._system import DEFAULT_SYSTEM, System, batch_shape, flat_fields, format_version
from ..recipes._supply import as_links
from ..storage import _dataset
from ..support._conversions import as_scalar
from ..support._io import PathLike, as_path, format_tag, refuse_used_folder, write_json
from ..support._printing import progress_bar
from ..support._ranks import joined_ranks
from ..support._tensor_files import digest

_LABELS = ("rate", "tau", "beams", "powers", "upper_bound", "status")
_SHARD_ENTRIES, _LOCAL_ENTRIES = 2**18, 2**14
# Shards of `alternating` take about half a minute: so many samples, or so many samples × K³.
_SLOW_SAMPLES, _SLOW_WORK = 128, 8192


@torch.no_grad()
def label(links: dict[str, Tensor], system: System, **options: Any) -> dict[str, Tensor]:
    """`links` with the fields of their solution added; `options` are those of `solve`."""
    solution = solve(links["h"], links.get("g"), system, **options)
    slots = {"slots": solution.airtime} if solution.access == "tdma" else {}
    return links | {name: getattr(solution, name) for name in _LABELS} | slots


def _claim(folder: Path, manifest: dict[str, Any]) -> None:
    """Start a data set in `folder`, or make sure that the one there is the same."""
    if not (folder / _dataset.MANIFEST).exists():
        refuse_used_folder(folder)
        write_json(folder / _dataset.MANIFEST, manifest)
    found = {"method": "optimal"} | _dataset.read_manifest(folder)
    if different := [
        key for key in manifest if key != "version" and found.get(key) != manifest[key]
    ]:
        raise FileExistsError(
            f"{folder} already holds a data set with other {', '.join(different)}"
        )


def _own(source: Array | tuple[Array, Array | None], system: System) -> dict[str, Tensor]:
    h, g = source if isinstance(source, tuple) else (source, None)
    problem = make_problem(h, g, system, None)[0].map(lambda t: t.detach().cpu()).in_double()
    return as_links(problem.h.resolve_conj(), None if g is None else problem.g.resolve_conj())


def _shard_size(method: str, antennas: int, users: int) -> int:
    if method == "alternating":
        return max(1, min(_SLOW_SAMPLES, _SLOW_WORK // users**3))
    if is_local(method):
        return max(1, _LOCAL_ENTRIES // (antennas * users))
    return max(1, _SHARD_ENTRIES // (antennas * users + 8))


def _fill(
    folder: Path,
    manifest: dict[str, Any],
    shard: Callable[[int, int], dict[str, Tensor]],
    progress: bool,
) -> None:
    """Check this rank's shards that are there, and make the rest."""
    rank, ranks, wait_for_all = joined_ranks()
    if rank == 0:
        _claim(folder, manifest)
    wait_for_all()
    manifest = _dataset.read_manifest(folder)  # the checksums cover it as it was written
    mine = list(enumerate(_dataset.shard_sizes(manifest)))[rank::ranks]
    total = sum(count for _, count in mine)
    with progress_bar(progress and rank == 0, total, "labelling", " samples") as bar:
        for index, count in mine:
            if _dataset.shard_path(folder, index).exists():
                _dataset.read_shard(folder, manifest, index)
            else:
                tensors = shard(index, count)
                if manifest["version"] < 3:  # begun by an earlier release, whose shards lack them
                    tensors.pop("slots", None)
                _dataset.write_shard(folder, manifest, index, tensors)
            bar.update(count)
    wait_for_all()


@compiled_only()
def generate_dataset(
    path: PathLike,
    source: Scenario | Array | tuple[Array, Array | None],
    samples: int | None = None,
    system: System = DEFAULT_SYSTEM,
    *,
    method: str = "optimal",
    seed: int = 0,
    shard_size: int | None = None,
    progress: bool = False,
) -> _dataset.LabelledDataset:
    """Label channels with a method, and store them in the folder `path`.

    The same call again checks the shards that are there and makes the rest. If
    `torch.distributed` is initialised, call it on every rank: they share out the shards of one
    folder, and the data do not depend on how many there are.

    Args:
        path: A new or empty folder, or one that the same call began.
        source: A scenario to draw from, or your own `h` or `(h, g)`, each `(..., M, K)`.
        samples: How many to draw; of your own channels, the first so many (default all).
        system: One system for all samples.
        method: One of `METHODS`.
        seed: The seed of the draws.
        shard_size: Samples per file. The default keeps a file near 10 MB, and under a minute
            of `alternating` or a local method.
        progress: Show a bar on stderr.

    Returns:
        The `LabelledDataset` in that folder.

    Raises:
        FileExistsError: If the folder holds anything else, or a data set with other settings.
        ValueError: If a count is wrong, the system varies by sample, or the method refuses it.

    Example:
        >>> import wpcn_torch as wpcn
        >>> len(wpcn.generate_dataset("labels", wpcn.Scenario(), 100, seed=1))
        100
    """
    samples, seed, shard_size = map(as_scalar, (samples, seed, shard_size))
    if any(batch_shape(name, value) for name, value in flat_fields(system).items()):
        raise ValueError("a data set has one system; its fields cannot vary from sample to sample")
    scenario, own = (source, {}) if isinstance(source, Scenario) else (None, _own(source, system))
    some = own if scenario is None else as_links(*scenario.draw(0, torch.Generator()))
    label({name: value[:0] for name, value in some.items()}, system, method=method)  # may refuse
    if own and (samples := len(own["h"]) if samples is None else samples) > len(own["h"]):
        raise ValueError(f"{samples} samples were asked for, but there are only {len(own['h'])}")
    _, antennas, users = some["h"].shape
    size = _shard_size(method, antennas, users) if shard_size is None else shard_size
    if samples is None or samples < 1 or size < 1:
        raise ValueError(f"samples and shard_size must be 1 or more, got {samples} and {size}")
    if scenario is not None:
        warn_if_undescribed(scenario, "the data set's manifest")
    described = None if scenario is None else asdict(scenario)
    if described and described["beacon_antennas"] is None:
        del described["beacon_antennas"]
    has_beacon = (
        "beacon_antennas" in (described or ()) or some.get("g", some["h"]).shape[1] != antennas
    )
    # A reader of version 1 would take any labels for the optimum.
    version = 3 if has_beacon or method.endswith(("tdma", "noma")) else 1 + (method != "optimal")
    settings = format_tag(_dataset.FORMAT, max(version, format_version(system))) | {
        "method": method,
        "samples": samples,
        "shard_size": size,
        "antennas": antennas,
        "users": users,
        "seed": seed,
        "scenario": described,
        "channels_sha256": digest(None, own) if own else None,
        "system": system.to_dict(),
    }

    def shard(index: int, count: int) -> dict[str, Tensor]:
        generator = seeded_generator(seed, "data set", index)
        links = {name: value[index * size :][:count] for name, value in own.items()}
        if scenario is not None:
            links = as_links(*scenario.draw(count, generator))
        return label(
            links, system, method=method, generator=generator if method == "zf-random" else None
        )

    seeded_generator(seed, "data set")  # may refuse
    # As it will be read back. An infinite Rician factor is kept as text, which strict JSON allows.
    _fill(as_path(path), json.loads(json.dumps(settings), parse_constant=str), shard, progress)
    return _dataset.LabelledDataset(path)
