"""Keeps released pickles opening: they name the module that a class lived in at the time."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "_settings": "files._settings",
    "learning._beam_network": "learning.networks._beam_network",
    "learning._data_module": "learning.training._data_module",
    "learning._dataset": "learning.data._dataset",
    "learning._features": "learning.networks._features",
    "learning._losses": "learning.training._losses",
    "learning._mlp": "learning.networks._mlp",
    "learning._module": "learning.training._module",
    "learning._predictor": "learning.networks._predictor",
    "learning._recipe": "learning.training._recipe",
    "learning._sources": "learning.data._sources",
}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> object:
        # Tools look up names in every loaded module; only unpickling may import Lightning.
        if not (name.lstrip("_")[:1].isupper() or name.endswith("_loss")):
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f".{home}", __package__), name)


def forward_old_modules() -> None:
    """Make each old module's name lead to its new place."""
    for old in _MOVED:
        sys.modules[f"{__package__}.{old}"] = _Forwarder(f"{__package__}.{old}")
