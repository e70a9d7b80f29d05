"""The hardware constants of a network, and what its users ask for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ._harvesters import KINDS, Harvester, as_harvester
from ._values import Frozen, Given, Value, check_range, checked, plain

_DEFAULT_EFFICIENCY = 0.5
_HARVESTER = "harvester_"  # in front of its parameters' names, where the fields are flat
PER_NETWORK = ("power", "efficiency", "noise")  # the rest, but for a table, have a user axis
TABLE = ("harvester_inputs", "harvester_outputs")


@dataclass(init=False, unsafe_hash=True)
class System(Frozen):
    """Power, harvester, noise, circuit energy and the users' demands, in SI units.

    Each number may also be a real tensor or array, or text with a unit ("30 dBm", "50%",
    "20 uJ"). Tensors may require gradients.

    Attributes:
        power: The access point's transmit power P in watts; broadcasts against the batch shape.
        efficiency: The efficiency ε in (0, 1] of linear harvesting, 0.5 by default; broadcasts
            against the batch shape. `None` if there is a `harvester`.
        noise: The noise power σ² per antenna in watts; broadcasts against the batch shape.
        circuit_energy: What each user spends per block before it can send, in joules (a block
            lasts one second); broadcasts against `(..., K)`.
        harvester: The curve from received to harvested power, in place of `efficiency`.
        rate_weights: Positive w that make the objective min_k R_k / w_k; broadcast against
            `(..., K)`.
    """

    power: Value
    efficiency: Value | None
    noise: Value
    circuit_energy: Value
    harvester: Harvester | None = None
    rate_weights: Value | None = None

    def __init__(
        self,
        power: Given = 1.0,
        efficiency: Given | None = None,
        noise: Given = 1e-8,
        circuit_energy: Given = 0.0,
        *,
        harvester: Harvester | Mapping[str, Any] | str | None = None,
        rate_weights: Given | None = None,
    ) -> None:
        if harvester is None and efficiency is None:
            efficiency = _DEFAULT_EFFICIENCY
        elif harvester is not None and efficiency is not None:
            raise ValueError(
                "give efficiency or a harvester, not both: a harvester's curve includes "
                "its efficiency"
            )
        vars(self).update(
            power=checked(power, "power"),
            efficiency=None if efficiency is None else checked(efficiency, "efficiency"),
            noise=checked(noise, "noise"),
            circuit_energy=checked(circuit_energy, "circuit_energy"),
            harvester=None if harvester is None else as_harvester(harvester),
            rate_weights=None if rate_weights is None else checked(rate_weights, "rate_weights"),
        )

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain numbers and lists, so that `System(**system.to_dict())` is equal."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: value.to_dict() if isinstance(value, Harvester) else plain(value)
            for name, value in values.items()
            if value is not None
        }

    def check(self) -> None:
        """Raise `ValueError` if a tensor field has left its range, as a trained one can."""
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), Harvester):
                value._check()
            elif value is not None:
                check_range(field.name, value)


def flat_fields(system: System) -> dict[str, Value]:
    """Every number of `system` by name, such as `power` and `harvester_midpoint`."""
    own = {name: value for name, value in vars(system).items() if name != "harvester"}
    if system.harvester is not None:
        own |= {_HARVESTER + name: value for name, value in vars(system.harvester).items()}
    return {name: value for name, value in own.items() if value is not None}


def system_from(flat: Mapping[str, Any]) -> System:
    """The system whose `flat_fields` are among those given."""
    own = {field.name: flat[field.name] for field in fields(System) if field.name in flat}
    parameters = {
        name.removeprefix(_HARVESTER): value
        for name, value in flat.items()
        if name.startswith(_HARVESTER)
    }
    for kind in KINDS.values():
        if parameters.keys() == {field.name for field in fields(kind)}:
            own["harvester"] = kind._of(parameters)
    if parameters and "harvester" not in own:
        raise ValueError(f"no harvester has just the parameters {', '.join(parameters)}")
    return System(**own)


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
    if not isinstance(value, Tensor) or name in TABLE:
        return ()
    return tuple(value.shape if name in PER_NETWORK else value.shape[:-1])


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
    """2 if a file of this system would be misread by a release that knows only version 1."""
    return 1 if system.harvester is None and system.rate_weights is None else 2


DEFAULT_SYSTEM = System()
# So that a checkpoint with a system among its hyperparameters opens with `weights_only`.
torch.serialization.add_safe_globals([System, *KINDS.values()])
