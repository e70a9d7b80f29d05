"""Keeps released pickles opening: they name the module that a class lived in at the time."""

import importlib
import sys
from types import ModuleType

_NETWORKS = ("_beam_network", "_features", "_mlp", "_predictor", "_steering_network")
_RECIPES = {
    "_recipe": "recipes._recipe",
    "_source": "recipes._source",
    "_sources": "recipes._supply",
}
_TRAINING = {name: f"training.{name}" for name in ("_data_module", "_losses", "_module")} | _RECIPES
# From each old module to its new one.
_MOVED = {
    **dict.fromkeys(("_settings", "files._settings"), "recipes._settings"),
    **{f"sources.{name}": f"recipes.{name}" for name in ("_recipe", "_source", "_supply")},
    "files._dataset": "storage._dataset",
    "files._storage": "storage._solutions",
    **{f"ascent.{name}": f"nonlinear.{name}" for name in ("_maximise", "_maximum")},
    **{f"learning.{old}_steps": "networks._steering_network" for old in ("", "networks.")},
    **{f"training.{name}": home for name, home in _RECIPES.items()},
    "_physics": "model._verify",
    **{name: f"model.{name}" for name in ("_harvesters", "_solution", "_system")},
    **{f"learning.{old}_dataset": "storage._dataset" for old in ("", "data.")},
    **{f"learning.{old}{m}": f"networks.{m}" for m in _NETWORKS for old in ("", "networks.")},
    **{
        f"learning.{old}{name}": home
        for name, home in _TRAINING.items()
        for old in ("", "data.", "training.")
    },
}
# A pickle also names a function, for example inside a `functools.partial`.
_FUNCTIONS = ("_loss", "_unchanged", "maximise", "load_solution", "save_solution")


class _Forwarder(ModuleType):
    """Stands in for an old module, and looks up its classes and functions in the new one."""

    def __getattr__(self, name: str) -> object:
        # Tools look up names in every loaded module; only unpickling may import Lightning.
        if not (name.lstrip("_")[:1].isupper() or name.endswith(_FUNCTIONS)):
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f".{home}", __package__), name)


def forward_old_modules() -> None:
    """Make each old module's name lead to its new place."""
    for old in _MOVED:
        sys.modules[f"{__package__}.{old}"] = _Forwarder(f"{__package__}.{old}")
