"""At τ = 0 a network lives on stored energy, and other optimality conditions hold."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...model._problem import Problem
from ...support._batch import where
from ._method import Outcome

Linearisation = Callable[[Problem, Outcome, set[str]], dict[str, Tensor]]


def linearise_by_case(
    problem: Problem,
    outcome: Outcome,
    wanted: set[str],
    *,
    charging: Linearisation,
    resting: Linearisation,
) -> dict[str, Tensor]:
    """`Method.linearise` from one function for the networks with τ > 0, and one for the rest."""
    is_charging = outcome.allocation.tau > 0
    if is_charging.all() or not is_charging.any():
        return (charging if is_charging.all() else resting)(problem, outcome, wanted)
    rows, wanted = (where(is_charging), where(~is_charging)), wanted | {"beams"}
    first = charging(problem[rows[0]], outcome[rows[0]], wanted)
    second = resting(problem[rows[1]], outcome[rows[1]], wanted)
    order = torch.cat(rows).argsort()
    return {name: torch.cat([first[name], second[name]])[order] for name in first}
