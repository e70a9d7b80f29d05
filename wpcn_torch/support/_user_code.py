"""A user's own functions and subclasses: their import paths, and what they override.

Running a recipe imports the user's code. Opening a file never does.
"""

import importlib
from functools import partial
from typing import Any

import numpy as np
import torch

from ._tensor_files import digest


def overrides(instance: object, base: type, method: str) -> bool:
    """Tell whether the class of `instance` overrides this `method` of `base`."""
    return getattr(type(instance), method) is not getattr(base, method)


def _argument_text(value: Any) -> str:
    """Describe an argument in a way that is the same in every process."""
    if isinstance(value, torch.Tensor | np.ndarray):
        tensor = torch.as_tensor(value).detach().cpu().resolve_conj()
        return f"<array {digest(None, {'': tensor})[:12]}>"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_argument_text, value))}]"
    if isinstance(value, dict | set | frozenset):
        entries = value.items() if isinstance(value, dict) else value
        return f"{{{', '.join(sorted(map(_argument_text, entries)))}}}"
    return name_of(value) if callable(value) or " at 0x" in repr(value) else repr(value)


def name_of(function: Any) -> str:
    """Return the import path of a function or of a callable's class, and a partial's arguments."""
    if isinstance(function, partial):
        keywords = (f"{k}={_argument_text(v)}" for k, v in sorted(function.keywords.items()))
        arguments = ", ".join([*map(_argument_text, function.args), *keywords])
        return f"{name_of(function.func)}({' '.join(arguments.split())})"
    function = getattr(function, "_orig_mod", function)  # inside `torch.compile`
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}.{named.__qualname__}"


def import_named(name: str, what: str, choices: str) -> Any:
    """Import `module.attribute`. An error calls it `what`, and lists the other `choices`."""
    if name.endswith(")"):
        raise ValueError(f"the {what} {name!r} was a functools.partial; pass it again in Python")
    module, _, attribute = name.rpartition(".")
    if not module:
        raise ValueError(f"unknown {what} {name!r}: use {choices}")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot import the {what} {name!r}: {error}") from error


def imported_function(name: str, what: str, of: str, others: str = "") -> Any:
    """Import a function by its path. An error says that it must take the arguments `of`."""
    found = import_named(name, what, f"{others}an import path like my_code.my_function")
    if not callable(found) or isinstance(found, type):
        raise ValueError(f"the {what} {name!r} is not a function {of}")
    return found
