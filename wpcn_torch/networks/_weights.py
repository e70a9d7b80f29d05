"""Builds neural networks by name, and stores and restores their weights."""

import inspect
import json
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..support._devices import CPU
from ..support._io import check_format, format_tag, load_torch_file, require_file
from ..support._tensor_files import read_tensors, write_tensors
from ..support._user_code import import_named
from ._beam_network import BeamNetwork
from ._mlp import MLPNetwork
from ._projecting_network import ProjectingNetwork
from ._seeding import DrawingFrom
from ._steering_network import SteeringNetwork

WEIGHTS_FILE = "predictor.safetensors"
CHECKPOINT_KEY = "wpcn"
OBSERVE = "observe"  # the submodule of a trained observation, in a checkpoint
_FORMAT, _VERSION = "predictor", 7
BUILT_IN: dict[str, type[nn.Module]] = {
    "steering": SteeringNetwork,
    "projecting": ProjectingNetwork,
    "beam": BeamNetwork,
    "mlp": MLPNetwork,
}
_PRETRAINED, _DEFAULT = ("v1", "v2", "per-antenna", "analog"), "v2"
_PREFIX = "predictor.network."
_COMPILED = "_orig_mod."  # what `torch.compile` puts in the names of a module's weights


def pretrained_file(name: str | None) -> Path:
    """Return the path of the shipped weights of that name."""
    if name not in (None, *_PRETRAINED):
        raise ValueError(
            f"no pretrained weights are named {name!r}: choose from {', '.join(_PRETRAINED)}"
        )
    return Path(str(files(__package__) / f"pretrained_{name or _DEFAULT}.safetensors"))


def network_class(name: str) -> type[nn.Module]:
    """A built-in network, or the class at the import path `module.Class`."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    found = import_named(
        name, "network", "steering, projecting, beam, mlp or an import path like my_nets.MyNet"
    )
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise ValueError(f"the network {name!r} is not a subclass of torch.nn.Module")
    return found


def _construct(kind: type[nn.Module], arguments: dict[str, Any], seed: int) -> nn.Module:
    with CPU, DrawingFrom(torch.Generator().manual_seed(seed)):  # whatever the default device
        try:
            inspect.signature(kind).bind(**arguments)
            return kind(**arguments)
        except TypeError as error:
            raise ValueError(f"cannot build {kind.__name__} from {arguments}: {error}") from error


def build_network(name: str, arguments: dict[str, Any], seed: int) -> nn.Module:
    """A new network whose first weights depend on `seed` alone."""
    return _construct(network_class(name), arguments, seed).to(torch.get_default_device())


def without_compile_prefix(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Name the weights as they are named when no part of their module is compiled."""
    return {name.replace(_COMPILED, ""): value for name, value in weights.items()}


def keyed_for(module: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Name stored weights as `module` does, whichever parts of either were compiled."""
    own = {name.replace(_COMPILED, ""): name for name in module.state_dict()}
    return {own.get(name, name): value for name, value in without_compile_prefix(weights).items()}


def describe(
    network: nn.Module, arguments: dict[str, Any] | None = None, objective: str | None = None
) -> dict[str, Any]:
    """What a file records to rebuild `network`; `arguments` are those of a user's own class."""
    network = getattr(network, "_orig_mod", network)
    kind = type(network)
    name = next((name for name, known in BUILT_IN.items() if kind is known), None)
    if name is None:
        name = f"{kind.__module__}.{kind.__qualname__}"
    else:
        arguments = network.arguments  # type: ignore[assignment]
    found = {"network": name, "arguments": arguments or {}}
    version = 4 if kind is ProjectingNetwork else 1
    if objective == "sum":  # an earlier release would balance its decisions for the weakest user
        return format_tag(_FORMAT, max(version, 3)) | found | {"objective": objective}
    return format_tag(_FORMAT, version) | found


def save_network(
    network: nn.Module, path: Path, overwrite: bool, description: dict[str, Any]
) -> None:
    """Write the weights and their description as safetensors."""
    if path.suffix != ".safetensors":
        raise ValueError(f"{path}: the name of a weights file must end in .safetensors")
    weights = without_compile_prefix(network.state_dict())
    # Of the complex types, safetensors has only complex64.
    if split := [n for n, w in weights.items() if w.is_complex() and w.dtype != torch.complex64]:
        description = description | {"version": max(description["version"], 3), "complex": split}
        weights |= {name: torch.view_as_real(weights[name].resolve_conj()) for name in split}
    text = json.dumps(description)
    write_tensors(path, weights, text, {CHECKPOINT_KEY: text}, overwrite)


def _read(path: Path) -> tuple[Any, dict[str, Tensor]]:
    if path.suffix == ".ckpt":
        checkpoint = load_torch_file(path)
        if not isinstance(checkpoint, dict):
            return None, {}
        stored = checkpoint.get("state_dict", {}).items()
        return checkpoint.get(CHECKPOINT_KEY), {
            name.removeprefix(_PREFIX): value
            for name, value in stored
            if not name.startswith(f"{OBSERVE}.")
        }
    weights, metadata = read_tensors(path, lambda found: found.get(CHECKPOINT_KEY, "null"))
    try:
        return json.loads(metadata.get(CHECKPOINT_KEY, "null")), weights
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is damaged: {error}") from error


def read_weights(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and the weights stored at `path`, a file or a run's folder."""
    if path.is_dir():
        # A run that was killed has only its checkpoints.
        stored = [
            path / WEIGHTS_FILE,
            *(path / "checkpoints" / f"{name}.ckpt" for name in ("best-newer", "best", "last")),
        ]
        path = next((file for file in stored if file.exists()), stored[0])
    require_file(path)
    description, weights = _read(path)
    check_format(description, _FORMAT, _VERSION, path)
    joined = {name: torch.view_as_complex(weights[name]) for name in description.get("complex", ())}
    return description, weights | joined


def load_network(
    path: Path, network: nn.Module | type[nn.Module] | None
) -> tuple[nn.Module, dict[str, Any]]:
    """The network stored at `path`, a file or a run's folder, and its description."""
    description, weights = read_weights(path)
    name = description["network"]
    if network is None:
        if name not in BUILT_IN:
            raise ValueError(
                f"{path} holds weights for {name!r}, which is not built in; pass that class as "
                "`network` (or --network), since opening a file never imports code"
            )
        network = BUILT_IN[name]
    if isinstance(network, type):
        network = _construct(network, description["arguments"], seed=0)
    try:
        # Assigned, so that the weights keep the precision they were trained in.
        network.load_state_dict(keyed_for(network, weights), assign=True)
    except RuntimeError as error:
        raise ValueError(f"{path} does not fit {type(network).__name__}: {error}") from error
    return network, description
