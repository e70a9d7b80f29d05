"""Throughput optimisation for multi-antenna wireless powered communication networks, in PyTorch.

The names in `__init__.pyi` are the whole public interface; every module below this one is private.
"""

import importlib as _importlib
import pathlib as _pathlib
import re as _re

from . import _moved

__version__ = "0.7.0"
_moved.forward_old_modules()

# Names load on first use: `wpcn --help` need not wait for torch, and Lightning, CVXPY and
# Matplotlib load only for those who use them.
_STUB = _pathlib.Path(__file__).with_suffix(".pyi").read_text("utf-8")
_HOMES = {name: home for home, name in _re.findall(r"^from (\S+) import (\w+)", _STUB, _re.M)}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
