"""The weights of a trained observation, in a checkpoint and in a file of their own."""

import json
import tempfile
from copy import deepcopy
from itertools import chain
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from ..networks._weights import CHECKPOINT_KEY, OBSERVE, keyed_for
from ..support._io import atomic_write, format_tag, load_torch_file

OBSERVE_FILE = "observe.safetensors"
OBSERVE_VERSION = 7


def observe_weights(checkpoint: dict[str, Any]) -> dict[str, Tensor]:
    """Return a checkpoint's weights of the observation, under their own names."""
    prefix, stored = f"{OBSERVE}.", checkpoint["state_dict"].items()
    return {name.removeprefix(prefix): value for name, value in stored if name.startswith(prefix)}


def restore_observe(observe: nn.Module, path: Path) -> None:
    """Give `observe` the weights in a checkpoint, or in the file of `save_observe`."""
    try:
        if path.suffix == ".ckpt":
            observe.load_state_dict(keyed_for(observe, observe_weights(load_torch_file(path))))
        else:  # `load_model` fails on complex128; tied weights are stored under one of their names
            observe.load_state_dict(
                keyed_for(observe, safetensors.torch.load_file(path)), strict=False
            )
    except RuntimeError as error:
        raise ValueError(f"{path} does not fit {type(observe).__name__}: {error}") from error


def save_observe(observe: nn.Module, path: Path, overwrite: bool) -> None:
    """Write the weights atomically, as `safetensors.torch.load_model` reads them."""
    stored = deepcopy(getattr(observe, "_orig_mod", observe)).cpu()
    for tensor in chain(stored.parameters(), stored.buffers()):
        if tensor.is_complex():  # of the complex types, safetensors has only this one
            tensor.data = tensor.data.to(torch.complex64)
    metadata = {CHECKPOINT_KEY: json.dumps(format_tag(OBSERVE, OBSERVE_VERSION))}
    with tempfile.TemporaryDirectory() as folder, atomic_write(path, overwrite) as stream:
        # Only `save_model` stores tied weights as `load_model` expects, and it needs a path.
        safetensors.torch.save_model(stored, str(scratch := Path(folder) / path.name), metadata)
        stream.write(scratch.read_bytes())
