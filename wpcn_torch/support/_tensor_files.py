"""Safetensors files with a checksum of their contents."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ._io import atomic_write

Metadata = dict[str, str]


def digest(label: Any, tensors: dict[str, Tensor]) -> str:
    """A SHA-256 over a JSON-ready `label` and the names, layouts and bytes of `tensors`."""
    running = hashlib.sha256(json.dumps(label, sort_keys=True).encode())
    for name in sorted(tensors):
        tensor = tensors[name].contiguous()
        array = (tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor).numpy()
        running.update(f"{name}{array.dtype}{array.shape}".encode())
        running.update(array.data)
    return running.hexdigest()


def write_tensors(
    path: Path, tensors: dict[str, Tensor], label: Any, metadata: Metadata, overwrite: bool = False
) -> None:
    """Store copies of `tensors`, which may share memory, under a checksum that covers `label`."""
    stored = {
        name: value.detach().cpu().resolve_conj().clone().contiguous()
        for name, value in tensors.items()
    }
    with atomic_write(path, overwrite) as stream:
        stream.write(safetensors.torch.save(stored, metadata | {"sha256": digest(label, stored)}))


def read_tensors(
    path: Path, label: Callable[[Metadata], Any]
) -> tuple[dict[str, Tensor], Metadata]:
    """The tensors and the metadata. Raises `ValueError` if there is a checksum, and it fails."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        is_intact = "sha256" not in metadata or metadata["sha256"] == digest(
            label(metadata), tensors
        )
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{path} is damaged or is not a weights file: {error}") from error
    if not is_intact:
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return tensors, metadata
