"""Seeds code that takes no generator, such as a layer's first weights or its dropout."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class DrawingFrom(TorchDispatchMode):
    """A context in which this thread's random ops on the CPU draw from `generator`."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.generator = generator

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping would import the compiler, which takes a second

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in op.tags and kwargs.get("generator") is None:
            with suppress(RuntimeError):  # the op takes no generator, or none of this device
                return op.overloadpacket(*args, **kwargs | {"generator": self.generator})
        return op(*args, **kwargs)


@contextmanager
def globally_seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's own generators for a while, and then restore them.

    Activation checkpointing and `torch.compile` know only those generators.
    """
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield
