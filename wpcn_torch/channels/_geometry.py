"""Differentiable channels from positions. Every antenna and element is isotropic."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..model._problem import Array, as_tensor, joint_shape
from ..model._values import Given, as_real, extremes
from ..support._conversions import as_scalar
from ..support._devices import in_double, moved, refuse_mps
from ..support._errors import OutOfRange
from ..support._ties import steep_root
from ..support._transforms import is_mapped
from ..support._units import to_si

Points = Array | Sequence[Any]

SPEED_OF_LIGHT = 299_792_458.0  # m/s
_LEAST_FREQUENCY = 1e4  # in hertz; a smaller number was surely meant in MHz or GHz
# By the axis that an array faces: the axes along which a row runs, and the rows are stacked.
_AXES = {"x": (1, 2), "y": (0, 2), "z": (0, 1)}
# By name: the unit of its text, an example, and whether it may be 0.
_NUMBERS = {
    "spacing": ("", "0.16, in metres", False),
    "frequency": ("Hz", "915 MHz or 2.4e9", False),
    "path_loss_exponent": ("", "2.2", True),
    "reference_gain": ("dB", "1e-3 or -30 dB", False),
    "rician_factor": ("dB", "3 or 5 dB", True),
    "direct_gain": ("dB", "0.01 or -20 dB", True),
}


def as_number(value: Given, name: str, device: torch.device) -> Tensor:
    """Convert the argument `name` from text, a number or a tensor to float64, and check it."""
    unit, example, may_be_zero = _NUMBERS[name]
    number = as_real(to_si(value, name, unit, example) if isinstance(value, str) else value, name)
    for entry in extremes(number):
        is_finite = entry < math.inf or (name == "rician_factor" and entry == math.inf)
        if not (is_finite and (entry >= 0 if may_be_zero else entry > 0)):
            least = "0 or more" if may_be_zero else "positive"
            raise OutOfRange(f"{name} must be {least}, like {example}; got {entry:g}", number <= 0)
        if name == "frequency" and entry < _LEAST_FREQUENCY:
            raise OutOfRange(
                f"a bare frequency is in hertz, got {entry:g}; write it like {example}"
            )
    return in_double(number, device)


def _lists_only_batches(value: Any, depth: int) -> bool:
    """Whether a list at the `depth` of the coordinates holds only tensors with axes, as (x, y)."""
    if not isinstance(value, list | tuple):
        return False
    if depth > 1:
        return any(_lists_only_batches(each, depth - 1) for each in value)
    return len(value) in (2, 3) and all(isinstance(each, Tensor) and each.ndim for each in value)


def as_points(value: Points, name: str, axes: int = 2) -> Tensor:
    """Positions of 2 or 3 coordinates as float64 `(..., 3)`, with at least so many `axes`."""
    points = as_tensor(value, name)  # type: ignore[arg-type]
    refuse_mps(points, name)
    advice = ""
    if _lists_only_batches(value, axes):
        advice = (
            ". A list of tensors is read as whole positions; if they are batches of x and y, write "
            "(x, y, 0) or torch.stack([x, y], -1)"
        )
    if points.is_complex() or points.ndim < axes or points.shape[-1] not in (2, 3):
        shape = "(..., points, 3)" if axes == 2 else "(..., 3)"
        raise ValueError(
            f"{name} must be real positions in metres, of shape {shape} or with 2 coordinates; "
            f"got {points.dtype} {tuple(points.shape)}{advice}"
        )
    if advice:
        warnings.warn(f"{name} is read with shape {tuple(points.shape)}{advice}", stacklevel=3)
    if not is_mapped(points) and not points.isfinite().all():
        raise OutOfRange(f"{name} holds a position that is NaN or infinite", ~points.isfinite())
    return torch.nn.functional.pad(points.double(), (0, 3 - points.shape[-1]))


def _two_spacings(facing: str) -> str:
    factors = ["0"] * 3
    factors[_AXES[facing][0]], factors[_AXES[facing][1]] = "between_columns", "between_rows"
    return (
        "two spacings make a batch of two arrays; if that is meant, pass them as a tensor. For one "
        f"array with two spacings, multiply antenna_array(shape, 1, facing={facing!r}) by "
        f"torch.tensor([{', '.join(factors)}]), and add its centre"
    )


def antenna_array(
    shape: int | tuple[int, int], spacing: Given, *, centre: Points = (0, 0, 0), facing: str = "x"
) -> Tensor:
    """Place a uniform linear or planar array of antennas, or the elements of a surface.

    Args:
        shape: M for a line, or (rows, columns) for a rectangle, which is numbered row by row.
        spacing: Between neighbours, in metres. Half a wavelength is 0.164 m at 915 MHz. Several
            spacings give a batch of arrays.
        centre: `(..., 3)` or `(..., 2)`, in metres, or coordinates like `(x, 0, 2)`. A tensor may
            require gradients, and `x` may be a batch.
        facing: The axis that is broadside. A row runs up y for "x", and up x for "y" and "z". The
            rows are stacked up z, or for "z" up y.

    Returns:
        `(..., M, 3)` in metres, in double precision.

    Raises:
        ValueError: If `shape`, `spacing` or `facing` is not valid.

    Example:
        >>> import wpcn_torch as wpcn
        >>> wpcn.antenna_array(2, 0.5, centre=(1, 0, 2)).tolist()
        [[1.0, -0.25, 2.0], [1.0, 0.25, 2.0]]
    """
    sizes = [*map(as_scalar, shape if isinstance(shape, tuple | list) else (1, shape))]
    if len(sizes) != 2 or any(type(size) is not int or size < 1 for size in sizes):
        raise ValueError(f"shape must be a count, or (rows, columns), of 1 or more; got {shape!r}")
    if not isinstance(facing, str) or facing not in _AXES:
        raise ValueError(f"facing must name an axis, 'x', 'y' or 'z', got {facing!r}")
    if isinstance(shape, tuple | list) and isinstance(spacing, tuple | list) and len(spacing) == 2:
        warnings.warn(_two_spacings(facing), stacklevel=2)
    middle = as_points(centre, "centre", axes=1)
    if isinstance(spacing, Tensor) and middle.is_cpu:
        refuse_mps(spacing, "spacing")
        middle = middle.to(spacing.device)
    step = as_number(spacing, "spacing", middle.device)
    joint_shape({"centre": middle.shape[:-1], "spacing": step.shape})
    (rows, columns), (along, across) = sizes, _AXES[facing]
    grid = torch.zeros(rows, columns, 3, dtype=torch.float64, device=middle.device)
    grid[..., along] = (
        torch.arange(columns, dtype=grid.dtype, device=grid.device) - (columns - 1) / 2
    )
    grid[..., across] = (
        torch.arange(rows, dtype=grid.dtype, device=grid.device)[:, None] - (rows - 1) / 2
    )
    return middle[..., None, :] + step[..., None, None] * grid.flatten(0, 1)


def _distances(antennas: Tensor, users: Tensor) -> Tensor:
    """`(..., M, K)` Each antenna's distance to each user. `torch.cdist` would spoil the phases."""
    squared = (antennas[..., :, None, :] - users[..., None, :, :]).square().sum(-1)
    if not is_mapped(squared) and not squared.all():
        *_, antenna, user = (squared == 0).nonzero()[0].tolist()
        raise OutOfRange(
            f"antenna {antenna} and user {user} (counting from 0) are at the same point, where the "
            "path loss is infinite; move one, or give them different heights",
            squared == 0,
        )
    return squared.sqrt()


def _checked_scatter(
    scatter: Array | None, rician_factor: Tensor, pairs: torch.Size
) -> Tensor | None:
    """Check the fading draws against the Rician factor, and against `pairs` = (M, K)."""
    is_faded = is_mapped(rician_factor) or bool(rician_factor.isfinite().any())
    if is_faded and scatter is None:
        raise ValueError(
            "a finite rician_factor needs scatter, the unit complex Gaussian draws: like "
            f"torch.randn({pairs[0]}, {pairs[1]}, dtype=torch.complex128, generator=generator)"
        )
    if scatter is None:
        return None
    if not is_faded:
        raise ValueError("scatter has no effect in pure line of sight; give a finite rician_factor")
    draws = as_tensor(scatter, "scatter")
    if not draws.is_complex() or draws.shape[-2:] != pairs:
        raise ValueError(
            f"scatter must be complex with shape (..., {pairs[0]}, {pairs[1]}), for antennas by "
            f"users; got {draws.dtype} {tuple(draws.shape)}"
        )
    return moved(draws, rician_factor.device, torch.complex128)


def channel_between(
    antennas: Points,
    users: Points,
    frequency: Given,
    *,
    path_loss_exponent: Given = 2,
    reference_gain: Given | None = None,
    rician_factor: Given = math.inf,
    scatter: Array | None = None,
) -> Tensor:
    """Compute the channel h = √L(d) exp(−j 2π d / λ) between each antenna and each user.

    d is each pair's own distance, so this holds in the near field too. The path loss is
    L(d) = `reference_gain / d**path_loss_exponent`. With a finite Rician factor κ, the phasor
    becomes √(κ/(1+κ)) exp(−j 2π d / λ) + √(1/(1+κ)) `scatter`. All batch shapes broadcast, those
    of tensors that are passed for numbers too. It is plain autograd.

    Args:
        antennas: `(..., M, 3)` positions in metres. With 2 coordinates, z is 0. Lists may hold
            tensors, like `[[x, 0.0], [3.0, 1.0]]`, and gradients reach them.
        users: `(..., K, 3)` positions in metres, in any of the same forms.
        frequency: In hertz, or like "915 MHz".
        path_loss_exponent: 2 in free space.
        reference_gain: The power gain at 1 m, like "-30 dB". The default is free space's, (λ/4π)².
        rician_factor: κ as a power ratio; 0 is Rayleigh fading, and `inf` pure line of sight.
        scatter: `(..., M, K)` Unit complex Gaussian draws. They are yours to draw, so that
            positions can be tuned under fixed fading.

    Returns:
        Amplitude gains `(..., M, K)`, in double precision.

    Raises:
        ValueError: If a user is at an antenna, or just one of `scatter` and a finite
            `rician_factor` is given.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.channel_between([[0, 0]], [[10, 0]], "915 MHz")
        >>> round(float(20 * h.abs().log10()), 1)
        -51.7
    """
    first, second = as_points(antennas, "antennas"), as_points(users, "users")
    device = second.device if first.is_cpu else first.device
    given = {
        "frequency": frequency,
        "path_loss_exponent": path_loss_exponent,
        "reference_gain": 1.0 if reference_gain is None else reference_gain,
        "rician_factor": rician_factor,
    }
    numbers = {name: as_number(value, name, device) for name, value in given.items()}
    pairs = torch.Size([first.shape[-2], second.shape[-2]])
    draws = _checked_scatter(scatter, numbers["rician_factor"], pairs)
    matrices = {"antennas": first, "users": second} | ({} if draws is None else {"scatter": draws})
    joint_shape(
        {n: v.shape[:-2] for n, v in matrices.items()} | {n: v.shape for n, v in numbers.items()}
    )

    hertz, exponent, gain, kappa = (value[..., None, None] for value in numbers.values())
    distance, wavelength = _distances(first.to(device), second.to(device)), SPEED_OF_LIGHT / hertz
    amplitude = wavelength / (4 * math.pi) if reference_gain is None else gain.sqrt()
    phasor = torch.exp(-2j * math.pi * distance / wavelength)
    if draws is not None:
        is_faded = kappa < math.inf
        kappa = kappa.where(is_faded, 0)
        faded = (steep_root(kappa) * phasor + draws) * (1 + kappa).rsqrt()
        phasor = faded.where(is_faded, phasor)
    return amplitude * distance ** (-exponent / 2) * phasor


def surface_channel(
    direct: Array, antennas_to_surface: Array, surface_to_users: Array, phases: Array
) -> Tensor:
    """Compute the channel over a reflecting surface (RIS): direct + A diag(exp(j phases)) B.

    Nothing is conjugated here, and the result serves as `h` or as `g`. Under the beam v, user k
    receives g_kᴴv. So if your transmitter's weights w give it g_kᵀw, then v is `w.conj()`, and the
    phases stay as they are. All batch shapes broadcast. It is plain autograd.

    Args:
        direct: `(..., M, K)` The channel without the surface; zeros if it is blocked.
        antennas_to_surface: `(..., M, N)` A, the channel to the surface's N elements.
        surface_to_users: `(..., N, K)` B, the channel from those to the users.
        phases: `(..., N)` What each element adds, in radians.

    Returns:
        Amplitude gains `(..., M, K)`. If any argument is on a GPU, so are they.

    Raises:
        ValueError: If the shapes do not fit each other, or `phases` is complex.

    Example:
        >>> import wpcn_torch as wpcn
        >>> wpcn.surface_channel([[0.25]], [[0.5]], [[0.5]], [0.0]).real.tolist()
        [[0.5]]
    """
    given = {
        "direct": direct,
        "antennas_to_surface": antennas_to_surface,
        "surface_to_users": surface_to_users,
    }
    links = {name: as_tensor(value, name) for name, value in given.items()}
    (own, into, out), turns = links.values(), as_tensor(phases, "phases")
    if turns.is_complex():
        raise ValueError("phases must be real, in radians; for coefficients, pass their angle()")
    if (
        min(own.ndim, into.ndim, out.ndim) < 2
        or own.shape[-2:] != (into.shape[-2], out.shape[-1])
        or not turns.shape[-1:] == into.shape[-1:] == out.shape[-2:-1]
    ):
        shapes = ", ".join(f"{n} {tuple(v.shape)}" for n, v in (links | {"phases": turns}).items())
        raise ValueError(
            f"the shapes must be (..., M, K), (..., M, N), (..., N, K) and (..., N); got {shapes}"
        )
    joint_shape({name: v.shape[:-2] for name, v in links.items()} | {"phases": turns.shape[:-1]})
    dtype = torch.complex64
    for value in (own, into, out, turns):
        dtype = torch.promote_types(dtype, value.dtype)
    named = links | {"phases": turns}
    name = next((name for name, value in named.items() if not value.is_cpu), "direct")
    if dtype == torch.complex128:
        refuse_mps(named[name], name)
    own, into, out = (moved(link, named[name].device, dtype) for link in (own, into, out))
    return own + into @ (torch.exp(1j * moved(turns, own.device, dtype.to_real()))[..., None] * out)
