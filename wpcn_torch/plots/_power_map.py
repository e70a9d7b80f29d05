"""The received power over a floor plan."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..channels._geometry import Points, as_number, as_points, channel_between, surface_channel
from ..model._physics import received_power
from ..model._problem import Array, as_tensor
from ..model._values import Given
from ._figures import SMALL_TEXT, column_figure, finish

_PIXELS = 400  # along the longer side
_MARGIN = 0.15  # of the longer side of what is marked
_LEAST_SIDE = 0.5  # of the other, so that things in a line still get a map
_MOST_PAIRS = 2**20  # of an antenna and a pixel, in memory at once
_ABOVE = 1e-9  # in metres, so that no pixel lies on an antenna
_BRIGHTEST, _RANGE_DB = 0.995, 35.0  # the quantile that gets the last colour, and the colours' span
_MARKS = {
    "antennas": ("^", "white", 16),
    "surface": ("s", "#56B4E9", 7),
    "users": ("o", "#00E676", 22),
}

Extent = tuple[float, float, float, float]


def _on_the_cpu(points: Points) -> Points:
    return tree_map_only(Tensor, Tensor.cpu, points)


def _one(value: Tensor, name: str, axes: int) -> Tensor:
    if value.ndim < axes or value.shape[: value.ndim - axes].numel() != 1:
        raise ValueError(
            f"a map shows one sample, but {name} has shape {tuple(value.shape)}; index it first"
        )
    return value.detach().cpu().reshape(value.shape[value.ndim - axes :])


def _extent_around(points: Tensor) -> Extent:
    low, high = points[:, :2].aminmax(dim=0)
    longest = max(float((high - low).max()), 1.0)
    half = (high - low).clamp(min=_LEAST_SIDE * longest) / 2 + _MARGIN * longest
    (left, bottom), (right, top) = (((low + high) / 2 + side * half).tolist() for side in (-1, 1))
    return left, right, bottom, top


def _as_extent(given: Any) -> Extent:
    edges = as_tensor(given, "extent").cpu()
    if edges.shape == (4,) and not edges.is_complex() and edges.isfinite().all():
        left, right, bottom, top = edges.double().tolist()
        if left < right and bottom < top:
            return left, right, bottom, top
    raise ValueError(f"extent must be (left, right, bottom, top) in metres, got {given}")


def _pixels(extent: Extent, height: float) -> Tensor:
    """`(rows, columns, 3)` The positions of the pixels' centres."""
    sides = extent[1] - extent[0], extent[3] - extent[2]
    counts = [max(1, round(_PIXELS * side / max(sides))) for side in sides]
    x, y = (
        start + side * (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
        for start, side, count in zip(extent[::2], sides, counts, strict=True)
    )
    x, y = torch.meshgrid(x, y, indexing="xy")
    return torch.stack([x, y, torch.full_like(x, height + _ABOVE)], -1)


def _draw(
    panel: Axes, figure: Figure, dbm: Tensor, extent: Extent, marks: dict[str, Tensor]
) -> None:
    top = float(dbm.quantile(_BRIGHTEST))
    image = panel.imshow(
        dbm.numpy(), "inferno", vmin=top - _RANGE_DB, vmax=top, origin="lower", extent=extent
    )
    bar = figure.colorbar(image, cax=panel.inset_axes((1.03, 0, 0.04, 1)), extend="both")
    bar.set_label("Received power (dBm)", fontsize=SMALL_TEXT + 1)
    bar.ax.tick_params(labelsize=SMALL_TEXT)
    for name, points in marks.items():
        marker, colour, size = _MARKS[name]
        style = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.9}
        if name != "users":  # whose rings leave their own power to be seen
            style = {"facecolors": colour, "edgecolors": "black", "linewidths": 0.3}
        panel.scatter(points[:, 0], points[:, 1], size, marker=marker, label=name, **style)  # type: ignore[arg-type]
    panel.set(xlabel="x (m)", ylabel="y (m)", xlim=extent[:2], ylim=extent[2:])


@torch.no_grad()
def plot_power_map(
    beams: Array,
    antennas: Points,
    users: Points,
    frequency: Given,
    *,
    surface: Points | None = None,
    phases: Array | None = None,
    direct_gain: Given = 1.0,
    path_loss_exponent: Given = 2,
    reference_gain: Given | None = None,
    extent: Sequence[float] | Array | None = None,
) -> Figure:
    """Draw what a user would receive at each point of the floor, at the users' mean height.

    The channels are those of `channel_between`, in line of sight. A point with the channel g
    receives gᴴv from the beam v. For transmit weights w that give it gᵀw, pass `w.conj()`.

    Args:
        beams: `(N, L)` in √W, as in the `Solution` of one sample; or `(N,)` for one beam.
        antennas: `(N, 3)` The transmit antennas' positions in metres; 2 coordinates will do.
        users: `(K, 3)` The users' positions in metres.
        frequency: In hertz, or like "915 MHz".
        surface: `(elements, 3)` The positions of a reflecting surface's elements.
        phases: `(elements,)` Its phases in radians.
        direct_gain: A power ratio on the path that avoids the surface, like "-20 dB" for a wall.
        path_loss_exponent: As for `channel_between`, on every path.
        reference_gain: The power gain at 1 m, on every path; by default that of free space.
        extent: (left, right, bottom, top) in metres. The default shows all that is marked.

    Returns:
        A Matplotlib figure of the received power in dBm.

    Raises:
        ValueError: If a shape is wrong, the beams are zero, or `surface` comes without `phases`.

    Example:
        >>> import wpcn_torch as wpcn
        >>> antennas, users = wpcn.antenna_array(4, 0.164), [[2.0, 1.0], [3.0, -1.0]]
        >>> best = wpcn.solve(wpcn.channel_between(antennas, users, "915 MHz"))
        >>> figure = wpcn.plot_power_map(best.beams, antennas, users, "915 MHz")
    """
    if (surface is None) != (phases is None):
        raise ValueError("give surface and phases together")
    given = {"antennas": antennas, "surface": surface, "users": users}
    marks = {n: _one(as_points(_on_the_cpu(v), n), n, 2) for n, v in given.items() if v is not None}
    sent = as_tensor(beams, "beams").cpu().to(torch.complex128)
    sent = _one(sent[:, None] if sent.ndim == 1 else sent, "beams", 2)
    if len(sent) != len(marks["antennas"]):
        raise ValueError(f"beams has {len(sent)} rows for {len(marks['antennas'])} antennas")
    if not (sent.any() and sent.isfinite().all()):
        raise ValueError("the beams are zero or not finite; see the status of their solution")
    link: Callable[[Tensor, Tensor], Tensor] = partial(
        channel_between,
        frequency=frequency,
        path_loss_exponent=path_loss_exponent,
        reference_gain=reference_gain,
    )
    wall = as_number(direct_gain, "direct_gain", sent.device).sqrt()

    def watts_at(points: Tensor) -> Tensor:
        g = wall * link(marks["antennas"], points)
        if phases is not None:
            hops = link(marks["antennas"], marks["surface"]), link(marks["surface"], points)
            g = surface_channel(g, *hops, _one(as_tensor(phases, "phases"), "phases", 1))
        return received_power(g, sent)

    everything = torch.cat([*marks.values()])
    shown = _extent_around(everything) if extent is None else _as_extent(extent)
    pixels = _pixels(shown, float(marks["users"][:, 2].mean()))
    pieces = pixels.flatten(0, 1).split(max(1, _MOST_PAIRS // len(everything)))
    dbm = 10 * torch.cat([*map(watts_at, pieces)]).view(pixels.shape[:2]).log10() + 30
    figure, (panel,) = column_figure("Received power over the floor")
    figure.set_figheight(1 + 2.3 * min(len(dbm) / len(dbm[0]), 1.5))
    _draw(panel, figure, dbm, shown, marks)
    finish(figure, columns=len(marks))
    panel.grid(False)
    return figure
