"""Labels channels shard by shard, so that the work can be killed, resumed and shared out."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, distributed
from tqdm import tqdm

from ..._problem import Array, make_problem
from ..._system import DEFAULT_SYSTEM, System
from ...channels._scenario import Scenario, seeded_generator
from ...files._io import PathLike, format_tag, refuse_used_folder, write_text
from ...solvers._registry import solve_by_name
from . import _dataset

_LABELS = ("rate", "tau", "beams", "powers", "upper_bound", "status")
_SHARD_ENTRIES = 2**18


def as_links(h: Tensor, g: Tensor | None) -> dict[str, Tensor]:
    """The channels under their names in a shard."""
    return {"h": h} if g is None else {"h": h, "g": g}


@torch.no_grad()
def label(links: dict[str, Tensor], system: System) -> dict[str, Tensor]:
    """`links` with the optimal solution's fields added."""
    solution = solve_by_name(links["h"], links.get("g"), system)
    return links | {name: getattr(solution, name) for name in _LABELS}


def _claim(folder: Path, manifest: dict[str, Any]) -> None:
    """Start a data set in `folder`, or make sure that the one there is the same."""
    if not (folder / _dataset.MANIFEST).exists():
        refuse_used_folder(folder)
        write_text(folder / _dataset.MANIFEST, json.dumps(manifest, indent=2) + "\n")
    found = _dataset.read_manifest(folder)
    if different := [key for key in manifest if found.get(key) != manifest[key]]:
        raise FileExistsError(
            f"{folder} already holds a data set with other {', '.join(different)}"
        )


def generate_dataset(
    path: PathLike,
    source: Scenario | Array | tuple[Array, Array | None],
    samples: int | None = None,
    system: System = DEFAULT_SYSTEM,
    *,
    seed: int = 0,
    shard_size: int | None = None,
    progress: bool = False,
) -> _dataset.LabelledDataset:
    """Label channels with `optimal` and store them in the folder `path`.

    The same call again checks the shards that are there and makes the rest. If
    `torch.distributed` is initialised, call it on every rank: they share out the shards of one
    folder, and the data do not depend on how many there are.

    Args:
        path: A new or empty folder, or one that the same call began.
        source: A scenario to draw from, or your own `h` or `(h, g)`, each `(..., M, K)`.
        samples: How many to draw; of your own channels, the first so many (default all).
        system: One system for all samples.
        seed: The seed of the draws.
        shard_size: Samples per file. The default keeps a file near 10 MB.
        progress: Show a bar on stderr.
    """
    if any(
        torch.as_tensor(v).ndim > (name == "circuit_energy") for name, v in system.to_dict().items()
    ):
        raise ValueError("a data set has one system; its fields cannot vary from sample to sample")
    scenario, own = None, {}
    if isinstance(source, Scenario):
        scenario = source
        problem, _ = make_problem(*source.draw(0, seeded_generator(seed, "data set")), system, None)
    else:
        h, g = source if isinstance(source, tuple) else (source, None)
        problem = make_problem(h, g, system, None)[0].map(lambda t: t.detach().cpu()).in_double()
        own = as_links(problem.h.resolve_conj(), None if g is None else problem.g.resolve_conj())
        samples = len(problem) if samples is None else samples
        if samples > len(problem):
            raise ValueError(f"{samples} samples were asked for, but there are only {len(problem)}")
    _, antennas, users = problem.h.shape
    size = max(1, _SHARD_ENTRIES // (antennas * users + 8)) if shard_size is None else shard_size
    if samples is None or samples < 1 or size < 1:
        raise ValueError(f"samples and shard_size must be 1 or more, got {samples} and {size}")
    settings = {
        "samples": samples,
        "shard_size": size,
        "antennas": antennas,
        "users": users,
        "seed": seed,
        "scenario": None if scenario is None else asdict(scenario),
        "channels_sha256": _dataset.digest(None, own) if own else None,
        "system": system.to_dict(),
    }
    # As it will be read back. An infinite Rician factor is kept as text, which strict JSON allows.
    manifest = json.loads(
        json.dumps(format_tag(_dataset.FORMAT, _dataset.VERSION) | settings), parse_constant=str
    )

    folder, shared = Path(path), distributed.is_available() and distributed.is_initialized()
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)
    if rank == 0:
        _claim(folder, manifest)
    if shared:
        distributed.barrier()
    mine = list(enumerate(_dataset.shard_sizes(manifest)))[rank::ranks]
    total = sum(count for _, count in mine)
    with tqdm(
        total=total, desc="labelling", unit=" networks", disable=not progress or rank > 0
    ) as bar:
        for index, count in mine:
            if _dataset.shard_path(folder, index).exists():
                _dataset.read_shard(folder, manifest, index)
            else:
                links = {name: value[index * size :][:count] for name, value in own.items()}
                if scenario is not None:
                    links = as_links(
                        *scenario.draw(count, seeded_generator(seed, "data set", index))
                    )
                _dataset.write_shard(folder, manifest, index, label(links, system))
            bar.update(count)
    if shared:
        distributed.barrier()
    return _dataset.LabelledDataset(folder)
