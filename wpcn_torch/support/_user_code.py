"""A user's own code by its import path. Running a recipe imports it; opening a file never does."""

import importlib
from typing import Any


def overrides(instance: object, base: type, method: str) -> bool:
    """Whether `instance` has another `method` than its `base` class has."""
    return getattr(type(instance), method) is not getattr(base, method)


def name_of(function: Any) -> str:
    """`module.name`, or that of its class for an object that can be called."""
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}.{named.__qualname__}"


def import_named(name: str, what: str, choices: str) -> Any:
    """What the import path `module.attribute` names."""
    module, _, attribute = name.rpartition(".")
    if not module:
        raise ValueError(f"unknown {what} {name!r}: use {choices}")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot import the {what} {name!r}: {error}") from error


def imported_function(name: str, what: str, of: str, others: str = "") -> Any:
    """Likewise, for a function `of` those arguments."""
    found = import_named(name, what, f"{others}an import path like my_code.my_function")
    if not callable(found) or isinstance(found, type):
        raise ValueError(f"the {what} {name!r} is not a function {of}")
    return found
