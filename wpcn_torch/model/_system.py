"""The constants of a WPCN: its hardware, its users' energies and the objective."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ..support._conversions import as_scalar
from ..support._errors import Unsupported
from ._fields import ABSENT_USERS_VERSION, FIELDS, HARVESTER, SYSTEM_FIELDS
from ._harvesters import KINDS, Harvester, as_harvester
from ._values import Frozen, Given, Value, check_range, checked, extremes, plain

_DEFAULT_EFFICIENCY = 0.5
_CONSTANTS = {float, int, str, type(None)}  # which cannot change; quicker to test than `Tensor`


@dataclass(init=False, unsafe_hash=True)
class System(Frozen):
    """Everything about a WPCN but its channels, in SI units. The defaults are the paper's.

    In a block of one second, user k harvests E_k = τ φ_k(g_kᴴ S g_k), and may then send with
    p_k ≤ (E_k + stored_energy − circuit_energy) / (1 − τ).

    Each number may also be a real tensor or array, or text with a unit ("30 dBm", "50%",
    "20 uJ"). Tensors may require gradients.

    Args:
        power: The access point's transmit power P in watts; broadcasts against the batch shape.
        efficiency: The efficiency ε in (0, 1] of linear harvesting, 0.5 by default; broadcasts
            against the batch shape. `None` if there is a `harvester`.
        noise: The noise power σ² per antenna in watts; broadcasts against the batch shape.
        circuit_energy: What each user spends per block before it can send, in joules (a block
            lasts one second); broadcasts against `(..., K)`.
        harvester: The curve from received to harvested power, in place of `efficiency`.
        rate_weights: The objective's w; broadcast against `(..., K)`. A user with a weight of 0 is
            absent: the result is that of the others alone, with zeros in its places. Its channel
            may be anything finite. A compiled or exported predictor refuses such a weight.
        objective: "min" for min_k R_k / w_k, or "sum" for Σ w_k R_k.
        stored_energy: What each user may spend in this block beside its harvest, in joules;
            broadcasts against `(..., K)`.
        transmitter: For N transmit antennas, "digital" has tr S ≤ P, "per-antenna" has S_nn ≤ P/N,
            and "analog" sends one beam with `|v_n|² = P/N`.
        beacons: The antennas form so many equal, consecutive groups, which are coherent. Each
            sends at most P / beacons.
        peak_power: The most that each user may send with, in watts; broadcasts against `(..., K)`.

    Raises:
        ValueError: If a value is out of range or its unit cannot be read, or if both `efficiency`
            and `harvester` are given.

    Example:
        >>> import wpcn_torch as wpcn
        >>> system = wpcn.System(power="40 dBm", circuit_energy="20 uJ")
        >>> system.power, system.circuit_energy
        (10.0, 2e-05)
    """

    power: Value
    efficiency: Value | None
    noise: Value
    circuit_energy: Value
    harvester: Harvester | None = None
    rate_weights: Value | None = None
    objective: str = "min"
    stored_energy: Value = 0.0
    transmitter: str = "digital"
    beacons: int = 1
    peak_power: Value | None = None

    def __init__(
        self,
        power: Given = 1.0,
        efficiency: Given | None = None,
        noise: Given = 1e-8,
        circuit_energy: Given = 0.0,
        *,
        harvester: Harvester | Mapping[str, Any] | str | None = None,
        rate_weights: Given | None = None,
        objective: str = "min",
        stored_energy: Given = 0.0,
        transmitter: str = "digital",
        beacons: int = 1,
        peak_power: Given | None = None,
    ) -> None:
        if harvester is None and efficiency is None:
            efficiency = _DEFAULT_EFFICIENCY
        elif harvester is not None and efficiency is not None:
            raise ValueError(
                "give efficiency or a harvester, not both: a harvester's curve includes "
                "its efficiency"
            )
        arguments = locals()
        vars(self).update({name: _read(name, arguments[name]) for name in SYSTEM_FIELDS})

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain numbers and lists, from which `System(**...)` is equal."""
        return {
            name: value.to_dict() if isinstance(value, Harvester) else plain(value)
            for name, value in fields_in_use(self).items()
        }

    def check(self) -> None:
        """Raise `ValueError` if a tensor field has left its range, as a trained one can."""
        for name, value in vars(self).items():
            if type(value) in _CONSTANTS:
                continue
            if isinstance(value, Harvester):
                value._refuse_another_curve()
                value._check()
            else:
                check_range(name, value)


def _read(name: str, value: Any) -> Any:
    if value is None and name in ("efficiency", "harvester", "rate_weights", "peak_power"):
        return None
    if choices := SYSTEM_FIELDS[name].choices:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}")
        return value
    if name == "beacons":
        count = int(value) if isinstance(value, str) and value.isdecimal() else as_scalar(value)
        if type(count) is not int or count < 1:
            raise ValueError(f"beacons must be a whole number, 1 or more, got {value!r}")
        return count
    return as_harvester(value) if name == "harvester" else checked(value, name)


def fields_in_use(system: System) -> dict[str, Any]:
    """Return the system's fields by name, without optional ones that have their default."""
    return {
        name: value
        for name, field in SYSTEM_FIELDS.items()
        if type(value := getattr(system, name)) not in _CONSTANTS or value != field.default
    }


def unsupported(system: System, names: Collection[str], objectives: Collection[str]) -> list[str]:
    """List what the system uses beyond these fields and objectives, in words for an error."""
    refused = [name for name in fields_in_use(system) if name not in (*names, "objective")]
    if system.objective not in objectives:
        refused.append(f"the objective {system.objective!r}")
    return refused


def refuse_unsupported(
    who: str, system: System, names: Collection[str], objectives: Collection[str]
) -> None:
    """Raise `Unsupported` if the system uses a field or an objective that is not listed."""
    if refused := unsupported(system, names, objectives):
        raise Unsupported(f"{who} does not support {' or '.join(refused)}")


def flat_fields(system: System) -> dict[str, Any]:
    """Return the fields in use, with the harvester as its parameters (`harvester_midpoint`, …)."""
    own = fields_in_use(system)
    if (harvester := own.pop("harvester", None)) is not None:
        own |= {HARVESTER + name: getattr(harvester, name) for name in harvester._parameters()}
    return own


def system_from(flat: Mapping[str, Any]) -> System:
    """Rebuild a system from its `flat_fields`. Other names in `flat` are ignored."""
    own = {name: flat[name] for name in SYSTEM_FIELDS if name in flat}
    parameters = {
        name.removeprefix(HARVESTER): value
        for name, value in flat.items()
        if name.startswith(HARVESTER)
    }
    for kind in KINDS.values() if parameters else ():
        if parameters.keys() == {field.name for field in fields(kind)}:
            own["harvester"] = kind._of(parameters)
    if parameters and "harvester" not in own:
        raise ValueError(f"no harvester has just the parameters {', '.join(parameters)}")
    return System(**own)


def refuse_unknown(names: Iterable[str], origin: object) -> None:
    """Raise for a stored field that this release lacks: leaving it out changes the problem."""
    if unknown := sorted(set(names) - FIELDS.keys()):
        raise ValueError(
            f"{origin} has a system with {', '.join(f'system_{name}' for name in unknown)}, "
            "which this release does not know; upgrade wpcn-torch"
        )


def map_system(system: System, function: Callable[[Tensor], Tensor]) -> System:
    """`system` with `function` applied to each tensor."""
    return system_from(
        {
            name: function(value) if isinstance(value, Tensor) else value
            for name, value in flat_fields(system).items()
        }
    )


def batch_shape(name: str, value: Value) -> tuple[int, ...]:
    """The leading axes of the flat field `name`, which broadcast against the batch shape."""
    if not isinstance(value, Tensor) or FIELDS[name].axis == "point":
        return ()
    return tuple(value.shape if FIELDS[name].axis == "sample" else value.shape[:-1])


def index_system(
    system: System, batch: tuple[int, ...], select: Callable[[Tensor], Tensor]
) -> System:
    """The system of the samples that `select` picks along the leading `batch` axes."""
    flat = flat_fields(system)
    for name, value in flat.items():
        if isinstance(value, Tensor) and (own := batch_shape(name, value)):
            flat[name] = select(value.expand((*batch, *value.shape[len(own) :])))
    return system_from(flat)


def format_version(system: System) -> int:
    """The first version of the formats that knows every field of this system."""
    if system.rate_weights is not None and 0 in extremes(system.rate_weights):
        return ABSENT_USERS_VERSION
    return max(SYSTEM_FIELDS[name].version for name in fields_in_use(system))


DEFAULT_SYSTEM = System()
# So that a checkpoint with a system among its hyperparameters opens with `weights_only`, also
# under the names that the classes had before they moved.
_CLASSES: list[type] = [System, *KINDS.values()]
torch.serialization.add_safe_globals(
    [(kind, f"{kind.__module__}.{kind.__name__}".replace(".model.", ".")) for kind in _CLASSES]
)
torch.serialization.add_safe_globals([*_CLASSES])
