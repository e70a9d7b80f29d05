"""One checksum for every format that stores tensors."""

import hashlib
import json
from typing import Any

import torch
from torch import Tensor


def digest(label: Any, tensors: dict[str, Tensor]) -> str:
    """A SHA-256 over a JSON-ready `label` and the names, layouts and bytes of `tensors`."""
    running = hashlib.sha256(json.dumps(label, sort_keys=True).encode())
    for name in sorted(tensors):
        tensor = tensors[name].contiguous()
        array = (tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor).numpy()
        running.update(f"{name}{array.dtype}{array.shape}".encode())
        running.update(array.data)
    return running.hexdigest()
