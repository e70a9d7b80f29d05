"""The picture of energy beam patterns."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from .._physics import abs2, received_power
from ..channels._scenario import steering_vectors

_FLOOR_DB = -25


def plain(text: str) -> str:
    """`text` as a label that Matplotlib shows as it is: never as mathematics, never hidden."""
    return text.replace("$", r"\$").replace("_", "\u200b_", int(text.startswith("_")))


def beam_pattern_figure(curves: dict[str, tuple[Tensor, dict[str, Any]]]) -> Figure:
    """One panel per network. `curves` maps a name to its beams `(N, M, L)` and its line style."""
    count, antennas, _ = next(iter(curves.values()))[0].shape
    figure = Figure(figsize=(3.4 * count + 2, 3.6), layout="constrained")
    panels = figure.subplots(1, count, sharey=True, squeeze=False)[0]
    degrees = torch.linspace(-90, 90, 721, dtype=torch.float64)
    directions = steering_vectors(antennas, degrees)
    for name, (beams, style) in curves.items():
        beams = beams.detach().cpu().to(torch.complex128)
        gain = received_power(directions, beams) / abs2(beams).sum((-2, -1))[:, None]
        for panel, pattern in zip(panels, 10 * gain.log10(), strict=True):
            panel.plot(degrees, pattern, label=plain(name), markevery=60, markersize=4, **style)
    for index, panel in enumerate(panels):
        panel.set(
            title=f"Network {index}", xlabel="Direction from broadside (degrees)", xlim=(-90, 90)
        )
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("Gain over one antenna (dB)")
    panels[0].set_ylim(bottom=_FLOOR_DB)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle("Energy beam patterns, for a half-wavelength linear array")
    return figure
