"""Beam patterns and uplink powers of one sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..channels._scenario import steering_vectors
from ..model._physics import abs2, received_power
from ..model._solution import Solution
from ._figures import SMALL_TEXT, THIN, column_figure, finish, plain
from ._style import method_style

_FLOOR_DB = -25
_DIRECTIONS = 721
_DIGIT_DEGREES = 6  # the width of a digit, with some space, along the axis of directions
_NUMBER_ROWS = 4  # in a denser crowd, the other users get a line and no number

Patterns = dict[str, tuple[Tensor, dict[str, Any]]]  # by name, beams (M, L) and a line style


def _mark_users(panel: Axes, angles: list[float]) -> None:
    """A line at each user's direction, with the numbers of close neighbours one above another."""
    row_ends = [-np.inf] * _NUMBER_ROWS
    for user, angle in sorted(enumerate(angles), key=lambda pair: pair[1]):
        panel.axvline(
            angle, color="0.55", linewidth=0.7, zorder=0, label="_" if user else "users' directions"
        )
        half_width = _DIGIT_DEGREES * len(str(user)) / 2
        free = (row for row, end in enumerate(row_ends) if end <= angle - half_width)
        if (row := next(free, None)) is not None:
            row_ends[row] = angle + half_width
            panel.annotate(
                str(user),
                (angle, 1),
                (0, (SMALL_TEXT + 1) * row),
                xycoords=panel.get_xaxis_transform(),
                textcoords="offset points",
                ha="center",
                va="bottom",
                fontsize=SMALL_TEXT,
            )


def _draw_patterns(panel: Axes, curves: Patterns, angles: Tensor | None) -> None:
    degrees = torch.linspace(-90, 90, _DIRECTIONS, dtype=torch.float64, device="cpu")
    for place, (name, (beams, style)) in enumerate(curves.items()):
        beams = beams.detach().cpu().to(torch.complex128)
        gain = received_power(steering_vectors(len(beams), degrees), beams) / abs2(beams).sum()
        panel.plot(
            degrees,
            10 * gain.log10(),
            label=plain(name),
            markevery=(15 * place, 80),
            **style,
            **THIN,
        )
    if angles is not None:
        _mark_users(panel, angles.tolist())
    panel.set(
        xlabel="Direction from broadside (degrees)", xlim=(-90, 90), xticks=range(-90, 91, 30)
    )
    panel.set_ylabel("Gain over one antenna (dB)")
    panel.set_ylim(bottom=_FLOOR_DB)


def beam_pattern_figure(curves: Patterns, angles: Tensor | None) -> Figure:
    """The energy beams of several methods for one sample, with its users' `angles` `(K,)`."""
    figure, (panel,) = column_figure("Energy beams of a half-wavelength linear array")
    _draw_patterns(panel, curves, angles)
    return finish(figure)


def plot_solution(solution: Solution, angles: Sequence[float] | Tensor | None = None) -> Figure:
    """Draw one sample's energy beam pattern, and each user's power beside its budget.

    Args:
        solution: The solution of one sample; index a batch first. The pattern is that of a
            half-wavelength linear array, where the direction φ receives a(φ)ᴴv from the beam v; see
            `Scenario`.
        angles: `(K,)` The users' directions in degrees from broadside, to mark them.

    Returns:
        A Matplotlib figure with two panels, for one column of a journal.

    Raises:
        ValueError: If the solution is a batch, or `angles` does not have K entries.

    Example:
        >>> import wpcn_torch as wpcn
        >>> len(wpcn.plot_solution(wpcn.solve(wpcn.paper_channel())).axes)
        2
    """
    if solution.rate.numel() != 1:
        raise ValueError(
            f"a picture shows one sample, not {solution.rate.numel()}; index the "
            "solution, like solution[0]"
        )
    budgets, powers = (
        1e3 * value.numpy(force=True).flatten() for value in (solution.budgets, solution.powers)
    )
    marks = None if angles is None else torch.as_tensor(angles, device="cpu").flatten()
    if marks is not None and len(marks) != len(powers):
        raise ValueError(f"angles has {len(marks)} values for {len(powers)} users")
    total = "a sum of " * (solution.system.objective == "sum")
    rate, tau = solution.rate.item(), solution.tau.item()
    title = f"{solution.method}: {total}{rate:.4g} bit/s/Hz at τ = {tau:.3g}"
    figure, (pattern, bars) = column_figure(plain(title), panels=2)
    beams = solution.beams.reshape(solution.beams.shape[-2:])
    _draw_patterns(
        pattern, {"energy beams": (beams, method_style("optimal") | {"marker": ""})}, marks
    )
    users = np.arange(len(powers))
    bars.bar(
        users - 0.2, budgets, 0.4, color="0.8", edgecolor="black", linewidth=0.5, label="budget"
    )
    bars.bar(
        users + 0.2, powers, 0.4, color="0.25", edgecolor="black", linewidth=0.5, label="power"
    )
    bars.set(xlabel="User", ylabel="Uplink power (mW)", xticks=users[:: 1 + len(users) // 16])
    bars.set_axisbelow(True)
    if powers.min() > 0 and budgets.max() > 100 * powers.min():
        bars.set_yscale("log")
    bars.margins(y=0.2)  # room for the legend
    pattern.legend(fontsize=SMALL_TEXT, loc="lower center", ncols=2)
    bars.legend(fontsize=SMALL_TEXT, loc="upper center", ncols=2)
    return finish(figure)
