"""A user's own functions and subclasses: their import paths, and what they override.

Running a recipe imports the user's code. Opening a file never does.
"""

import importlib
from typing import Any


def overrides(instance: object, base: type, method: str) -> bool:
    """Tell whether the class of `instance` overrides this `method` of `base`."""
    return getattr(type(instance), method) is not getattr(base, method)


def name_of(function: Any) -> str:
    """Return a function's import path `module.name`, or that of a callable object's class."""
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}.{named.__qualname__}"


def import_named(name: str, what: str, choices: str) -> Any:
    """Import `module.attribute`. An error calls it `what`, and lists the other `choices`."""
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
