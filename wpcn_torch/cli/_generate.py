"""`wpcn generate`."""

from argparse import Namespace
from collections import Counter
from typing import Any

from ..channels._scenario import Scenario
from ..model._solution import Status
from ..model._system import System
from ..readers.channels._axes import FILE_KEYS
from ..readers.channels._load import load_links
from ..support._ranks import join_ranks
from ..training._generate import generate_dataset
from ._shared import given, source_of, system_fields


def run(arguments: Namespace) -> None:
    """Label channels, on every rank if started by `torchrun`."""
    system, described = System(**system_fields(arguments)), source_of(arguments)
    source: Any
    if arguments.channels is not None:
        source = load_links(arguments.channels, **given(arguments, FILE_KEYS))
    elif arguments.samples is None:
        raise ValueError("say how many samples to draw with --samples")
    else:
        source = Scenario(**described.get("scenario", {}))
    rank = join_ranks().rank
    options = given(arguments, ("method", "seed", "shard_size"))
    dataset = generate_dataset(
        arguments.out, source, arguments.samples, system, progress=True, **options
    )
    if rank == 0:
        codes: Counter[int] = Counter()
        for index in range(len(dataset.shard_sizes)):
            codes.update(dataset.shard(index)["status"].tolist())
        counts = ", ".join(
            f"{count} {Status(code).name.lower()}" for code, count in codes.most_common()
        )
        print(f"{arguments.out} holds {len(dataset)} labelled samples: {counts}")
