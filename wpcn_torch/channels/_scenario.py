"""The paper's channel model: a half-wavelength linear array with Rician fading and path loss."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..model._problem import check_size
from ..support._units import to_si
from ..support._user_code import overrides

_STREAMS = ("data set", "train", "validation", "test", "evaluation", "shuffle", "weights", "beams")
_INDEX_BITS = 29  # with three bits for the stream, the 32 that torch keeps of a seed
_USERS = 4  # as in the paper


def seeded_generator(seed: int, stream: str, index: int = 0) -> torch.Generator:
    """Make the generator for one index of a named stream. Different streams never share one."""
    if seed < 0:
        raise ValueError(f"the seed must be 0 or more, got {seed}")
    offset = int(np.random.SeedSequence(seed).generate_state(1)[0])
    position = (offset + int(index)) % 2**_INDEX_BITS
    return torch.Generator().manual_seed(_STREAMS.index(stream) << _INDEX_BITS | position)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The paper's Rician channel model: h_k = √(L_k) (√(κ/(1+κ)) a(φ_k) + √(1/(1+κ)) n_k).

    L_k = `reference_gain / d_k**path_loss_exponent`, a(φ)_m = exp(−jπ m sin φ), and n_k is
    standard complex Gaussian.

    Args:
        antennas: Their number at the access point, M.
        users: Their number, K. By default it is that of the `distances` or the `angles`, or else 4.
        distances: Fixed distances in metres, one for all users or one each. `None` draws them.
        distance_range: Metres between which distances are drawn uniformly.
        angles: Fixed directions in degrees from broadside, likewise. `None` draws them.
        angle_range: Degrees between which directions are drawn uniformly.
        rician_factor: κ as a power ratio, or like "10 dB"; 0 is Rayleigh fading, `inf` pure line of
            sight.
        path_loss_exponent: The exponent of the distance in L_k.
        reference_gain: The power gain at 1 m.
        reciprocal: Whether g = h. If not, g has the same geometry and fading of its own.
        beacon_antennas: N, if the energy comes from an array of its own. Then g has N rows, and
            `reciprocal` is false.

    Raises:
        ValueError: If a value is out of range, or a list does not have one entry for each user.

    Example:
        >>> import torch
        >>> import wpcn_torch as wpcn
        >>> h, g = wpcn.Scenario(users=3).draw(100, torch.Generator().manual_seed(0))
        >>> tuple(h.shape), g
        ((100, 6, 3), None)
    """

    __pydantic_config__: ClassVar[Any] = {"extra": "forbid"}

    antennas: int = 6
    users: int = None  # type: ignore[assignment]
    distances: float | tuple[float, ...] | None = None
    distance_range: tuple[float, float] = (1.0, 5.0)
    angles: float | tuple[float, ...] | None = None
    angle_range: tuple[float, float] = (-60.0, 60.0)
    rician_factor: float | str = 3.0
    path_loss_exponent: float = 3.0
    reference_gain: float = 1e-3
    reciprocal: bool = True
    beacon_antennas: int | None = None

    def __post_init__(self) -> None:
        if self.users is None:
            counts = (np.size(listed) for listed in (self.distances, self.angles))
            object.__setattr__(self, "users", next((n for n in counts if n > 1), _USERS))
        if isinstance(factor := self.rician_factor, str) and "db" in factor.lower():
            object.__setattr__(
                self, "rician_factor", to_si(factor, "rician_factor", "dB", "3 or 5dB")
            )
        for name in (
            "antennas",
            "users",
            *["beacon_antennas"] * (self.beacon_antennas is not None),
        ):
            if not isinstance(getattr(self, name), int | np.integer):
                raise ValueError(f"{name} must be a whole number, got {getattr(self, name)!r}")
            object.__setattr__(self, name, int(getattr(self, name)))
        check_size(self.antennas, self.users)
        if self.beacon_antennas is not None:
            check_size(self.beacon_antennas, self.users)
            object.__setattr__(self, "reciprocal", False)
        for name in ("distances", "distance_range", "angles", "angle_range"):
            if getattr(self, name) is not None:
                self._store_numbers(name)
        for name in ("rician_factor", "path_loss_exponent", "reference_gain"):
            object.__setattr__(self, name, float(getattr(self, name)))
        if not float(self.rician_factor) >= 0:
            raise ValueError(f"rician_factor must be 0 or more, got {self.rician_factor}")
        if not (0 < self.reference_gain < math.inf and 0 <= self.path_loss_exponent < math.inf):
            raise ValueError("reference_gain must be positive and path_loss_exponent 0 or more")

    def _store_numbers(self, name: str) -> None:
        values = np.asarray(getattr(self, name), dtype=float)
        if name.endswith("range"):
            if values.shape != (2,) or values[0] > values[1]:
                raise ValueError(f"{name} must be (lowest, highest), got {values.tolist()}")
        elif values.shape not in ((), (1,), (self.users,)):
            raise ValueError(f"{name} has {values.size} values for {self.users} users")
        if not np.isfinite(values).all() or (name.startswith("distance") and (values <= 0).any()):
            raise ValueError(
                f"{name} must be finite, and distances positive; got {values.tolist()}"
            )
        object.__setattr__(self, name, tuple(values.tolist()) if values.ndim else float(values))

    def draw(self, samples: int, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """Draw independent channel realisations.

        Args:
            samples: How many to draw.
            generator: The source of the randomness. The channels are on its device.

        Returns:
            The uplink `(samples, M, K)` and the downlink `(samples, N, K)`, as complex128 amplitude
            gains. The downlink is `None` if the scenario is reciprocal.

        Raises:
            ValueError: If `samples` is negative.
        """
        if samples < 0:
            raise ValueError(f"samples must be 0 or more, got {samples}")
        real: dict[str, Any] = {"dtype": torch.float64, "device": generator.device}

        distance, angle = _places(self, samples, generator)
        amplitude = (self.reference_gain * (-self.path_loss_exponent * distance.log()).exp()).sqrt()
        scattered = 1 / (1 + float(self.rician_factor))

        def fade(antennas: int) -> Tensor:
            # In real parts, whose rounding does not depend on how the threads split the work.
            direct = torch.view_as_real(steering_vectors(antennas, angle[:, 0]))
            noise = torch.randn(direct.shape, generator=generator, **real)
            mixed = math.sqrt(1 - scattered) * direct + math.sqrt(scattered / 2) * noise
            # No view, or a program that is exported on it would ask the same of every input.
            return torch.view_as_complex(amplitude[..., None] * mixed).clone()

        uplink = fade(self.antennas)
        return uplink, None if self.reciprocal else fade(self.beacon_antennas or self.antennas)


def warn_if_undescribed(scenario: Scenario, file: str) -> None:
    """Warn if a subclass overrides `draw`, since the `file` can store only a scenario's fields."""
    if overrides(scenario, Scenario, "draw"):
        warnings.warn(
            f"{type(scenario).__name__}.draw is used now, but {file} can describe only a plain "
            "Scenario, and whatever is run from it will draw from that; to keep your channels, "
            "draw them yourself and pass them to wpcn.generate_dataset",
            stacklevel=3,
        )


def _places(scenario: Scenario, samples: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """`(samples, 1, K)` The users' distances and directions."""

    def place(fixed: float | tuple[float, ...] | None, span: tuple[float, float]) -> Tensor:
        # Drawn even if fixed, so that one seed gives the same fading at every distance.
        shape = samples, 1, scenario.users
        share = torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)
        if fixed is None:
            return span[0] + (span[1] - span[0]) * share
        return share.new_tensor(fixed).expand_as(share)

    return place(scenario.distances, scenario.distance_range), place(
        scenario.angles, scenario.angle_range
    )


def user_angles(scenario: Scenario, samples: int, generator: torch.Generator) -> Tensor:
    """`(samples, K)` The directions in degrees that `draw` uses, from a generator in that state."""
    return _places(scenario, samples, generator)[1][:, 0]


def steering_vectors(antennas: int, degrees: Tensor) -> Tensor:
    """`(..., M, N)` a(φ) for the directions `(..., N)`."""
    element = torch.arange(antennas, dtype=degrees.dtype, device=degrees.device)[:, None]
    phase = -math.pi * element * degrees.deg2rad().sin()[..., None, :]
    return torch.complex(phase.cos(), phase.sin())


# So that a checkpoint with a scenario among its hyperparameters opens with `weights_only`.
torch.serialization.add_safe_globals([Scenario])
