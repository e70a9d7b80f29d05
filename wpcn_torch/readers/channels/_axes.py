"""From a file's order of axes to (sample, antenna, user)."""

import math
import re
from collections.abc import Sequence
from itertools import combinations

# The flags, recipe keys and arguments of `load_links` that say how a channel file is read.
FILE_KEYS = (
    "variable",
    "axes",
    "conjugate",
    "imaginary",
    "downlink_file",
    "downlink_variable",
    "downlink_imaginary",
)
_ROLES = ("sample", "antenna", "user", "complex")
LIKE_SAMPLES = ("subcarrier", "symbol", "time")

# By the number of axes. Both list the receivers first, and those are the users.
_SIMULATORS = {
    4: "; DeepMIMO's are user,sample,antenna,subcarrier, of which you first pick a few users",
    6: "; those of Sionna RT's cfr are user,sample,sample,antenna,time,subcarrier if the access "
    "point transmits",
}


def axis_names(axes: str | Sequence[str]) -> list[str]:
    """The names in lower case and in the singular."""
    words = re.split(r"[,;\s]+", axes.strip()) if isinstance(axes, str) else list(axes)
    return [word.lower().removesuffix("s") for word in words]


def _parse(axes: str | Sequence[str]) -> list[str]:
    roles = ["sample" if name in LIKE_SAMPLES else name for name in axis_names(axes)]
    if not roles or set(roles) - set(_ROLES) or any(roles.count(role) > 1 for role in _ROLES[1:]):
        raise ValueError(
            f"cannot read the axes {axes!r}: list sample, antenna and user in the file's order, "
            "like antenna,user,sample; complex is an axis of real and imaginary parts, and "
            "subcarrier, symbol and time count as sample (only sample may repeat)"
        )
    return roles


def _usual(shape: tuple[int, ...], matlab: bool) -> list[str]:
    if len(shape) == 2 or not shape:
        return ["antenna", "user"][: len(shape)]
    if len(shape) == 1:
        raise ValueError("one axis could be antennas or users; add --axes antenna or --axes user")
    if matlab:
        raise ValueError(
            "a MAT array of over two axes has no usual order; add --axes in the order that MATLAB "
            "shows, like --axes antenna,user,sample or --axes sample,user,antenna"
            + ", with complex for an axis of real and imaginary parts"
            * (2 in shape)
        )
    return list(_ROLES[:3])


def arrange(
    shape: tuple[int, ...], axes: str | Sequence[str] | None, matlab: bool
) -> tuple[list[int], tuple[int, ...]]:
    """The permutation of the file's axes, and the (samples, M, K, parts) to reshape it to."""
    roles = _usual(shape, matlab) if axes is None else _parse(axes)
    has_parts = "complex" in roles
    if matlab:
        # MATLAB drops trailing axes of length 1.
        roles = roles[: len(shape)]
    spare = len(shape) - len(roles)
    singletons = [axis for axis, size in enumerate(shape) if size == 1]
    readings = {}
    for dropped in combinations(singletons, spare) if spare >= 0 else ():
        named = iter(roles)
        labels = ["sample" if axis in dropped else next(named) for axis in range(len(shape))]
        sizes = tuple(
            math.prod(n for n, label in zip(shape, labels, strict=True) if label == role)
            for role in _ROLES
        )
        long_axes = tuple(label for n, label in zip(shape, labels, strict=True) if n > 1)
        readings[long_axes] = (
            sorted(range(len(shape)), key=lambda axis: _ROLES.index(labels[axis])),
            sizes,
        )
    if len(readings) != 1:
        fault = "could be matched in several ways" if readings else "do not fit"
        hint = "; if the one of length 2 holds real and imaginary parts, name it complex" * (
            2 in shape
        )
        raise ValueError(
            f"the axes {','.join(roles)} {fault}; give --axes one name for each of its "
            f"{len(shape)} axes (sample may repeat){_SIMULATORS.get(len(shape), '')}{hint}"
        )
    order, sizes = next(iter(readings.values()))
    if has_parts and sizes[-1] != 2:
        raise ValueError(f"the axis complex must have length 2, got {sizes[-1]}")
    return order, sizes
