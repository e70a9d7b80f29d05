"""Checks a caller's arguments and flattens them to one sample axis."""

import cmath
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..kernels.runtime._records import MAX_ANTENNAS, MAX_USERS
from ..support._arrays import as_array, suits_numpy
from ..support._batch import Batch
from ..support._conversions import array_or_tensor
from ..support._devices import in_double, refuse_mps
from ..support._errors import OutOfRange, warn_user
from ..support._transforms import UNTRACEABLE, is_mapped
from ._curves import Curve, Linear, Piecewise
from ._fields import HARVESTER, QUANTITIES
from ._system import System, fields_in_use, flat_fields
from ._values import Given, Value, as_real, checked, extremes

_PER_SAMPLE = {name for name, field in QUANTITIES.items() if field.axis == "sample"}
_BROADCAST = {name for name, field in QUANTITIES.items() if field.axis in ("sample", "user")}
_SIMULATOR_AXES = 6  # Sionna's ray tracer gives 6, and its channel models 7
_MOST_FOR_ONE_THREAD = 8192  # entries; past this, BLAS wakes threads that then spin
_MOST_GAIN = 1 + 1e-6  # with its rounding
_DOUBLE = (torch.float64, torch.complex128)

Array = Tensor | np.ndarray


@dataclass
class Problem(Batch):
    """A flat batch of B samples (channel realisations) with their constants, in SI units.

    `g is h` for reciprocal channels.
    """

    h: Tensor  # (B, M, K)
    g: Tensor  # (B, N, K)
    power: Tensor  # (B,)
    harvester: Curve
    noise: Tensor  # (B,)
    circuit_energy: Tensor  # (B, K)
    tau: Tensor | None  # (B,), or None to optimise it
    precision: torch.dtype  # the real dtype of the results
    weights: Tensor | None = None  # (B, K) w, or None for all 1
    channel_error: Tensor | None = None  # (B,) ν, if h and g are only estimates
    beams: Tensor | None = None  # (B, N, L) of any scale, for methods that are given their beams
    receivers: Tensor | None = None  # (B, M, K) of any scale, likewise
    stored_energy: Tensor | None = None  # (B, K)
    peak_power: Tensor | None = None  # (B, K)
    objective: str = "min"
    groups: int = 1  # of consecutive transmit antennas, each with an equal share of the power
    is_analog: bool = False
    is_tracked: bool = False  # whether a gradient may be asked for

    def __len__(self) -> int:
        return self.h.shape[0]

    def net_circuit(self) -> Tensor:
        """`(B, K)` Circuit energy less stored energy: the joules to harvest before sending."""
        stored = self.stored_energy
        return self.circuit_energy if stored is None else self.circuit_energy - stored

    def is_curved(self) -> bool:
        """Whether the harvester is non-linear."""
        return not isinstance(self.harvester, Linear)

    def tensors(self) -> dict[str, Tensor]:
        """Every tensor by name, with the harvester's among them, and without a reciprocal g."""
        own = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        if self.g is self.h:
            del own["g"]
        return own | vars(self.harvester)

    def with_tensors(self, tensors: dict[str, Tensor]) -> Self:
        """Copy the problem with these `tensors`, which are named as `tensors()` names them."""
        curve = {name: tensors[name] for name in vars(self.harvester)}
        own: dict[str, Any] = {name: value for name, value in tensors.items() if name not in curve}
        result = object.__new__(type(self))
        vars(result).update(vars(self), g=own["h"], harvester=type(self.harvester)(**curve))
        vars(result).update(own)
        return result

    def in_double(self) -> Self:
        """Convert the problem to complex128 channels and float64 constants."""
        given = self.h, self.g, self.beams, self.receivers  # the constants always are
        if all(matrix is None or matrix.dtype == torch.complex128 for matrix in given):
            return self
        result = self.map(lambda t: t.to(torch.complex128 if t.is_complex() else torch.float64))
        reciprocal = result.g is result.h
        result.h = result.h.to(torch.complex128)
        result.g = result.h if reciprocal else result.g.to(torch.complex128)
        return result


def check_size(antennas: int, users: int) -> None:
    """Refuse a channel matrix that is empty, or larger than the kernels' limits."""
    if antennas < 1 or users < 1:
        raise ValueError(
            f"a channel matrix needs an antenna and a user, got M={antennas}, K={users}"
        )
    if antennas > MAX_ANTENNAS or users > MAX_USERS:
        raise ValueError(
            f"{antennas} antennas and {users} users are past the limits of {MAX_ANTENNAS} antennas "
            f"and {MAX_USERS} users; check the order of the axes"
        )


def as_tensor(value: Array, name: str) -> Tensor:
    """`value` as a tensor. An array is copied: autograd could not tell if it were refilled."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, System):
        raise ValueError(f"a System was passed as {name}; write system=... by name")
    array = array_or_tensor(value, name)
    if isinstance(array, Tensor):
        return array
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, got dtype {array.dtype}")
    # torch takes no foreign byte order or long doubles.
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "u" or dtype.type in (np.longdouble, np.clongdouble):
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    return torch.from_numpy(np.array(array, dtype, order="C"))


def _quick_total_gain(channels: Tensor) -> float:
    """Σ |h|² over a small batch, which settles the checks of most calls; else infinity."""
    if not suits_numpy(channels):
        return math.inf
    array = as_array(channels)
    if array.size <= _MOST_FOR_ONE_THREAD:
        return np.vdot(array, array).real
    return np.einsum("ij,ij", (flat := array.reshape(len(array), -1)).conj(), flat).real


def as_channels(value: Array, name: str) -> Tensor:
    """`value` as a finite floating tensor `(..., M, K)`, keeping its precision and gradient."""
    value = as_tensor(value, name)
    if value.ndim < 2:
        raise ValueError(f"{name} must have shape (..., antennas, users), got {tuple(value.shape)}")
    check_size(*value.shape[-2:])
    if value.dtype == torch.bool:
        raise ValueError(f"{name} must hold numbers, got dtype {value.dtype}")
    if not (value.is_floating_point() or value.is_complex()):
        refuse_mps(value, name)
        value = value.double()
    elif value.dtype in (torch.float16, torch.bfloat16, torch.complex32):
        value = value.to(torch.complex64)
    # Sums are quick tests that need no memory; they can also overflow on finite entries.
    if (
        not _quick_total_gain(value) < math.inf
        and not is_mapped(value)
        and not cmath.isfinite(value.detach().sum().item())
        and not value.isfinite().all()
    ):
        flat = value.detach().reshape(-1, *value.shape[-2:])
        sample, antenna, user = (~flat.isfinite()).nonzero()[0].tolist()
        kind = "NaN" if flat[sample, antenna, user].isnan() else "infinity"
        raise OutOfRange(
            f"{name} holds {kind} at sample {sample}, user {user}, antenna {antenna} "
            "(counting from 0)",
            ~value.isfinite(),
        )
    return value


def checked_links(h: Array, g: Array | None, first: str = "h") -> tuple[Tensor, Tensor]:
    """The uplink and the downlink, the same tensor if `g` is `None`. Errors call `h` `first`."""
    uplink = as_channels(h, first)
    downlink = uplink if g is None else as_channels(g, "g")
    if downlink.shape[-1] != uplink.shape[-1]:
        raise ValueError(
            f"h and g must have the same users, got shapes {tuple(uplink.shape)} "
            f"and {tuple(downlink.shape)}"
        )
    refuse_mps(uplink, first)
    refuse_mps(downlink, "g")
    if g is not None and downlink.device != uplink.device:
        raise ValueError(f"h is on {uplink.device} but g is on {downlink.device}; move one of them")
    return uplink, downlink


def joint_shape(shapes: dict[str, tuple[int, ...]]) -> torch.Size:
    """The batch shape that the named `shapes` broadcast to."""
    if len(distinct := {shape for shape in shapes.values() if shape}) < 2:
        return torch.Size(next(iter(distinct), ()))
    try:
        return torch.Size(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None


def _warn_of_a_column(shapes: dict[str, tuple[int, ...]]) -> None:
    """Warn of a `(B, 1)` argument beside B samples, which broadcasts to B×B problems."""
    for name in shapes.keys() & _PER_SAMPLE:
        shape = shapes[name]
        if len(shape) > 1 and shape[-1] == 1 < shape[-2] and shape[:-1] == tuple(shapes["h"]):
            warn_user(
                f"{name} has shape {shape} and the batch {shape[:-1]}, so every {name} is tried "
                f"with every sample; for one each, pass {name}.squeeze(-1)"
            )


def warn_of_strange_channels(downlink: Tensor, axes: int) -> None:
    """Warn of channels with a simulator's many axes, or with a power gain over 1."""
    if axes >= _SIMULATOR_AXES:
        warn_user(
            f"the channels have {axes} axes, and only the last two count as antennas and users; "
            "name the axes of a simulator's tensor with wpcn.load_channels(array, axes=...)"
        )
    if _quick_total_gain(downlink) <= 1:
        return
    parts = downlink.detach().resolve_conj()
    parts = torch.view_as_real(parts) if parts.is_complex() else parts[..., None]
    # The largest entry is the quicker test, and as a rule it is enough.
    largest = max(map(abs, extremes(parts)), default=0.0)
    may_exceed = largest * math.sqrt(2 * parts.shape[-3]) > 1
    if may_exceed and (parts * parts).sum(-3).sum(-1).max() > _MOST_GAIN:
        warn_user(
            "a downlink power gain is over 1, so a user can harvest more than is sent; "
            "multiply the channels by their path loss"
        )


def allows_tau(system: System, tau: Any) -> Any:
    """Whether τ, a number or each entry of a tensor, is a share that the system can have."""
    return ((tau >= 0) if "stored_energy" in fields_in_use(system) else (tau > 0)) & (tau < 1)


def _numbers(
    system: System, tau: float | Array | None, channel_error: Given | None, users: int
) -> dict[str, Value]:
    """Check every number that broadcasts against the batch, and return them by name."""
    given = {name: value for name, value in flat_fields(system).items() if name in _BROADCAST}
    for name, value in given.items():
        last = 1 if isinstance(value, float) or not value.ndim else value.shape[-1]
        if name not in _PER_SAMPLE and last not in (1, users):
            raise ValueError(f"{name} has {last} values on its last axis for {users} users")
    if tau is not None:
        given["tau"] = as_real(tau, "tau")
        for entry in extremes(given["tau"]):
            if not allows_tau(system, entry):
                hint = "; it may be 0 only with stored_energy" * (entry == 0)
                wrong = allows_tau(system, given["tau"]) == 0
                raise OutOfRange(
                    f"tau must lie strictly between 0 and 1, got {entry:g}{hint}", wrong
                )
    if channel_error is not None:
        given["channel_error"] = checked(channel_error, "channel_error")
    return given


def _groups(system: System, antennas: int) -> int:
    if antennas % system.beacons:
        raise ValueError(
            f"beacons={system.beacons} does not divide the {antennas} transmit antennas into "
            "equal groups"
        )
    return system.beacons if system.transmitter == "digital" else antennas


def flatten_to(value: Tensor, batch: torch.Size, tail: tuple[int, ...]) -> Tensor:
    """`value` broadcast to the `batch` shape, as `(B, *tail)`."""
    if value.ndim != len(batch) + len(tail) or value.shape != (*batch, *tail):
        value = value.expand((*batch, *tail))
    return value if len(batch) == 1 else value.reshape(math.prod(batch), *tail)


def _constant(value: float, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Broadcast a number to `shape` without copies, on the device of `like`."""
    if torch.compiler.is_compiling() or not like.is_cpu:
        return torch.scalar_tensor(value, dtype=torch.float64, device=like.device).expand(shape)
    number = np.array(value)  # in a third of torch's own time
    return torch.from_numpy(np.ndarray(shape, np.float64, number, strides=(0,) * len(shape)))


def make_problem(
    h: Array,
    g: Array | None,
    system: System,
    tau: float | Array | None,
    channel_error: Given | None = None,
) -> tuple[Problem, torch.Size]:
    """Validate and broadcast the arguments of `solve`; also returns the batch shape."""
    if not isinstance(system, System):
        raise ValueError(f"system must be a wpcn.System, got {type(system).__name__}")
    if torch.jit.is_tracing():
        raise RuntimeError(UNTRACEABLE)
    system.check()
    uplink, downlink = checked_links(h, g)
    warn_of_strange_channels(downlink, max(uplink.ndim, downlink.ndim))
    given = _numbers(system, tau, channel_error, uplink.shape[-1])
    shapes = _batch_shapes(uplink, downlink, given)
    batch = joint_shape(shapes)
    _warn_of_a_column(shapes)
    return _flattened(uplink, downlink, system, given, batch), batch


def traced_problem(
    h: Tensor, g: Tensor | None, system: System, **arguments: Value | None
) -> tuple[Problem, torch.Size]:
    """Do what `make_problem` does, in double precision and without the checks of values.

    It serves `torch.compile` and `torch.export`, which cannot look at values.
    """
    uplink = h.to(torch.complex128)
    downlink = uplink if g is None else g.to(torch.complex128)
    given = {name: value for name, value in flat_fields(system).items() if name in _BROADCAST}
    given |= {name: value for name, value in arguments.items() if value is not None}
    batch = torch.broadcast_shapes(*_batch_shapes(uplink, downlink, given).values())
    problem = _flattened(uplink, downlink, system, given, batch)
    problem.precision = _precision_of(h, h if g is None else g)
    return problem, batch


def _precision_of(uplink: Tensor, downlink: Tensor) -> torch.dtype:
    is_double = uplink.dtype in _DOUBLE or downlink.dtype in _DOUBLE
    return torch.float64 if is_double else torch.float32


def _batch_shapes(
    uplink: Tensor, downlink: Tensor, given: dict[str, Value]
) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {"h": uplink.shape[:-2], "g": downlink.shape[:-2]}
    for name, value in given.items():
        if isinstance(value, Tensor):
            shapes[name] = tuple(value.shape if name in _PER_SAMPLE else value.shape[:-1])
    return shapes


def _flattened(
    uplink: Tensor, downlink: Tensor, system: System, given: dict[str, Value], batch: torch.Size
) -> Problem:
    users, count = uplink.shape[-1], math.prod(batch)

    def flatten(value: Value, *tail: int) -> Tensor:
        if not isinstance(value, Tensor):
            return _constant(value, (count, *tail), uplink)
        return flatten_to(in_double(value, uplink.device), batch, tail)

    efficiency = given.pop("efficiency", None)
    flat = {
        name: flatten(value) if name in _PER_SAMPLE else flatten(value, users)
        for name, value in given.items()
    }
    if isinstance(efficiency, float):
        harvester: Curve = Linear(flatten(efficiency, users))
    elif system.harvester is None:
        assert efficiency is not None
        harvester = Linear(flatten(efficiency)[:, None].expand(-1, users))
    elif system.harvester._equation is Piecewise:
        table = system.harvester._curve(flat["power"])
        assert isinstance(table, Piecewise)
        harvester = Piecewise(
            *(column.expand(count, -1) for column in (table.inputs, table.outputs))
        )
    else:
        harvester = system.harvester._equation(
            *(flat[HARVESTER + n] for n in system.harvester._parameters())
        )
    flat_h = flatten_to(uplink, batch, uplink.shape[-2:])
    return Problem(
        h=flat_h,
        g=flat_h if downlink is uplink else flatten_to(downlink, batch, downlink.shape[-2:]),
        power=flat["power"],
        harvester=harvester,
        noise=flat["noise"],
        circuit_energy=flat["circuit_energy"],
        tau=flat.get("tau"),
        precision=_precision_of(uplink, downlink),
        weights=flat.get("rate_weights"),
        channel_error=flat.get("channel_error"),
        stored_energy=flat.get("stored_energy"),
        peak_power=flat.get("peak_power"),
        objective=system.objective,
        groups=_groups(system, downlink.shape[-2]),
        is_analog=system.transmitter == "analog",
    )


def as_matrix(problem: Problem, value: Array, name: str, columns: int | None = None) -> Tensor:
    """Beams `(..., N, L)` or receivers `(..., M, K)` as a complex tensor."""
    matrix = as_channels(value, name)
    antennas = (problem.g if name == "beams" else problem.h).shape[1]
    if matrix.shape[-2] != antennas or matrix.device != problem.h.device:
        raise ValueError(
            f"{name} must have {antennas} rows, one per antenna, and lie on {problem.h.device}; "
            f"got shape {tuple(matrix.shape)} on {matrix.device}"
        )
    if columns not in (None, matrix.shape[-1]):
        raise ValueError(f"{name} has {matrix.shape[-1]} columns for {columns} users")
    return matrix.to(matrix.dtype.to_complex())


def attach(
    problem: Problem, batch: torch.Size, **matrices: Tensor
) -> tuple[Problem, torch.Size, dict[str, Tensor]]:
    """Broadcast the problem against more `matrices`, such as beams or receivers.

    Returns the flat problem, the joint batch shape, and the flattened matrices.
    """
    joint = joint_shape(
        {"the batch": batch} | {name: matrix.shape[:-2] for name, matrix in matrices.items()}
    )
    if joint != batch:
        rows = torch.arange(len(problem), device=problem.h.device).reshape(batch)
        problem = problem[rows.expand(joint).flatten()]
    flat = {name: flatten_to(matrix, joint, matrix.shape[-2:]) for name, matrix in matrices.items()}
    return problem, joint, flat
