"""`Maximum.explain`: why one search ended as it did, and what to try."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..kernels.sqp._state import Ending
from ._rows import slack_name
from ._search_interface import Gradient
from ._unknowns import name_of

_LARGE = 100  # unknowns, from where IPOPT tends to be the better method
_NEARLY_STATIONARY = 1e-2  # a residual; the value is then short by about its square
_MOST_LISTED = 3  # entries of a tensor
_HUGE = 1e25

FIND_A_GRADIENT = (
    "Start where the function has a gradient. Look for detach(), round(), a root of 0, or a solve "
    "inside that did not converge. Under circuit energy the rate is 0 wherever a user is short of "
    "energy, so first maximise the rate without it, or minimise the power of least_power, and "
    "start from there."
)
_ADVICE = {
    Ending.INFEASIBLE: "Try another start, or relax that constraint. No local search can prove "
    "that it cannot be met.",
    Ending.OUT_OF_CALLS: "Raise max_iterations, or start each unknown at its likely size.",
    Ending.STALLED: "Write each kink (abs, amin, a penalty) as a constraint or with least=True, "
    "and give bounds where the function stops being finite.",
    Ending.NO_SLOPE: FIND_A_GRADIENT,
    Ending.STOPPED: "The callback ended it, or it is still under way.",
}
_EQUALITIES = (
    "Its equalities may imply or contradict each other. State each once, or build them into the "
    "unknowns: a unitary matrix is matrix_exp(A - A.mH), and U @ U.mT is symmetric as well."
)
_TRY_IPOPT = 'For so many unknowns, try method="ipopt" if the function has second derivatives.'
_TRY_SQP = 'For a function with kinks or without second derivatives, try method="sqp".'


def _parts(named: Any) -> dict[Any, Tensor]:
    return named if isinstance(named, dict) else {None: named}


def _entry(name: str, index: list[int]) -> str:
    return f"{name}{index}" if index else name


def _listed(name: str, marks: Tensor) -> str:
    if marks.all():
        return name
    places = marks.nonzero().tolist()
    more = f" and {len(places) - _MOST_LISTED} more" * (len(places) > _MOST_LISTED)
    return ", ".join(_entry(name, place) for place in places[:_MOST_LISTED]) + more


def _worst_constraint(slacks: Any, shares: Any) -> list[str]:
    parts = _parts(shares).items()
    worst = {key: part.abs().nan_to_num(torch.inf) for key, part in parts if part.numel()}
    if not worst or not (most := max(part.max() for part in worst.values())) > 0:
        return []
    key = next(key for key, part in worst.items() if part.max() == most)
    place = (worst[key] == most).nonzero()[0].tolist()
    return [
        f"The worst constraint is {_entry(slack_name(key), place)} = "
        f"{_parts(slacks)[key][tuple(place)].item():.3g}, off by {float(most):.1e} of its size."
    ]


def _gradients(kinds: Any) -> list[str]:
    lines = []
    for kind, words in ((Gradient.NOT_FINITE, "not finite"), (Gradient.ZERO, "zero")):
        marks = {name_of(key): part == kind for key, part in _parts(kinds).items()}
        if names := [_listed(name, own) for name, own in marks.items() if own.any()]:
            lines.append(f"The gradient is {words} in {'; '.join(names)}.")
    return lines


def _advice(found: Any, own: Callable[[Any], Any]) -> list[str]:
    ending, points = Ending(int(own(found._ending))), _parts(own(found.point)).values()
    if ending == Ending.CONVERGED:
        return []
    if max(own(found.value).abs(), *(p.abs().max() for p in points if p.numel())) > _HUGE:
        return ["It may rise for ever. Give bounds, or a constraint that holds it."]
    is_cut_short = ending in (Ending.STALLED, Ending.OUT_OF_CALLS)
    lines = [_ADVICE[ending]]
    if found._has_equalities and (is_cut_short or ending == Ending.INFEASIBLE):
        lines.insert(0, _EQUALITIES)
    if is_cut_short and own(found.feasible) and own(found.residual) < _NEARLY_STATIONARY:
        lines.insert(0, "It is nearly stationary, so a larger tol may be all that it needs.")
    if is_cut_short and found._method == "ipopt":
        lines.append(_TRY_SQP)
    elif is_cut_short and sum(p.numel() * (1 + p.is_complex()) for p in points) >= _LARGE:
        lines.append(_TRY_IPOPT)
    return lines


def explanation(found: Any, index: int) -> str:
    """Explain the status of problem `index` of a `Maximum`'s flattened batch."""

    def own(whole: Any) -> Any:
        if isinstance(whole, dict):
            return {key: own(part) for key, part in whole.items()}
        return whole.detach().reshape(found.value.numel(), *whole.shape[found.value.ndim :])[index]

    lines = [
        f"Problem {index}: {found.status_names()[index]}, with value {float(own(found.value)):.6g} "
        f"and residual {float(own(found.residual)):.1e}, at a point that is "
        f"{'' if own(found.feasible) else 'not '}feasible."
    ]
    if found._gradients is not None:  # an earlier release kept none of this
        if not own(found.feasible):
            lines += _worst_constraint(own(found._slacks), own(found._relative_violations))
        lines += _gradients(own(found._gradients))
    return "\n".join(lines + _advice(found, own))
