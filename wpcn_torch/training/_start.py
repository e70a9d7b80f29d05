"""The neural network that a run starts from, and a recipe that records what was really used."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import fsspec
from torch import nn

from ..networks._predictor import Predictor, warn_of_ignored_overrides
from ..networks._weights import (
    BUILT_IN,
    build_network,
    describe,
    load_network,
    network_class,
    pretrained_file,
)
from ..recipes._recipe import RECIPE_FILE, Recipe
from ..recipes._settings import settings_from
from ..support._io import as_path, load_torch_file
from ..support._user_code import name_of

RECIPE_KEY = "wpcn_recipe"  # in a checkpoint, as YAML with its own version
_SEEN_BY_STEERING = {
    "rate_weights": "the rate weights",
    "fixed_tau": "a fixed tau",
    "channel_error": "the channel error",
    "harvester_saturation": "a harvester's curve",
    "harvester_inputs": "a harvester's curve",
}


def _stored_network(recipe: Recipe, name: str) -> nn.Module:
    shipped, _, version = name.partition(":")
    path = pretrained_file(version or None) if shipped == "pretrained" else as_path(name)
    network, _ = load_network(
        path, None if recipe.network in BUILT_IN else network_class(recipe.network)
    )
    found = describe(network, recipe.network_arguments)
    named = "network" in recipe.model_fields_set and recipe.network in BUILT_IN
    if (named and recipe.network != found["network"]) or found["arguments"] != found[
        "arguments"
    ] | recipe.network_arguments:
        raise ValueError(
            f"the initial_weights are for the network {found['network']} with "
            f"{found['arguments']}; "
            "leave network and network_arguments out of the recipe, or make them agree"
        )
    return network


def starting_network(recipe: Recipe, network: nn.Module | None) -> nn.Module:
    """The `network` that was passed, or else the recipe's, with its `initial_weights` if any."""
    if network is None:
        if recipe.initial_weights is None:
            return build_network(recipe.network, recipe.network_arguments, recipe.seed)
        return _stored_network(recipe, recipe.initial_weights)
    if recipe.initial_weights is not None:
        raise ValueError("give a network or the recipe's initial_weights, not both")
    if not isinstance(network, nn.Module):
        raise ValueError(f"network must be a torch.nn.Module or a Predictor, got {network!r}")
    if isinstance(network, Predictor):
        warn_of_ignored_overrides(network, "training", "forward", "solve")
        network = deepcopy(network.network)
    if not any(weight.requires_grad for weight in network.parameters()):
        network.requires_grad_()
    return network.train()


@contextmanager
def local_checkpoint(given: Any) -> Iterator[Path]:
    """Give a path to a checkpoint, which may be an open file or an fsspec URL."""
    is_open = hasattr(given, "read")
    if not is_open and "://" not in str(given):
        yield as_path(given)
        return
    with (
        nullcontext(given) if is_open else fsspec.open(given) as stream,
        TemporaryDirectory() as folder,
    ):
        (path := Path(folder) / "given.ckpt").write_bytes(stream.read())
        yield path


def stored_recipe(path: Path, description: dict[str, Any]) -> Recipe:
    """Read a checkpoint's recipe. Earlier releases kept it only in the run's folder."""
    if path.suffix != ".ckpt":
        raise ValueError(f"{path} is not a .ckpt file; open it with wpcn.Predictor.load")
    if text := load_torch_file(path).get(RECIPE_KEY):
        return settings_from(Recipe, text, path)
    if path.parent.name == "checkpoints" and (beside := path.parent.parent / RECIPE_FILE).exists():
        return Recipe.load(beside)
    return Recipe(network=description["network"], network_arguments=description["arguments"])


def warn_if_blind(network: nn.Module, batch: dict[str, Any]) -> None:
    """Warn if the batch holds inputs that the older built-in neural networks do not read."""
    unseen = [label for key, label in _SEEN_BY_STEERING.items() if key in batch]
    if unseen and type(network) in (BUILT_IN["beam"], BUILT_IN["mlp"]):
        warnings.warn(
            f"{type(network).__name__} cannot see {' or '.join(unseen)}; train network: steering",
            stacklevel=1,
        )


def recipe_as_run(
    recipe: Recipe, network: nn.Module | None, loss: Any, initial: Path | None
) -> Recipe:
    """`recipe` naming the `network`, the `loss` and the `initial` weights that replace its own."""
    fields = dict(recipe)
    if network is not None:
        found = describe(network, recipe.network_arguments)
        fields |= {"network": found["network"], "network_arguments": found["arguments"]}
    if loss is not None:
        fields["loss"] = name_of(loss)
    if initial is not None:
        fields["initial_weights"] = str(initial)
    return Recipe(**fields)
