"""Keeps `torch.compile` out of code whose steps depend on the values of its inputs."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

from ._problem import UNTRACEABLE

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `torch.compiler.disable`, but without the second that importing the compiler takes."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **options)
        if torch.compiler.is_exporting():
            raise RuntimeError(UNTRACEABLE)
        return torch.compiler.disable(function)(*arguments, **options)

    return call
