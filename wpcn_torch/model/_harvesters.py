"""The harvesters that a `System` can have. Their equations are in `_curves.py`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..kernels.inputs._batch import MAX_POINTS
from ..readers.curves._lab_curve import read_curve
from ..support._devices import in_double, moved
from ..support._errors import OutOfRange
from ..support._io import PathLike, as_path
from ..support._transforms import is_mapped
from ..support._user_code import overrides
from ._curves import Curve, Linear, Logistic, Piecewise
from ._fields import FIELDS, HARVESTER
from ._values import Frozen, Given, Value, check_range, checked, plain

_ROUNDING = 1e-6  # an efficiency of 100% may be this much more in single precision


@dataclass(eq=False)
class Harvester(Frozen):
    """A curve from received to harvested power that never falls, and starts at 0."""

    _kind: ClassVar[str]
    _equation: ClassVar[type[Curve]]

    def _parameters(self) -> tuple[str, ...]:
        """List the names of the curve's parameters. torch 2.10 cannot trace `vars`."""
        return self.__match_args__

    def _store(self, *values: Given) -> None:
        for field, value in zip(fields(self), values, strict=True):
            vars(self)[field.name] = checked(value, HARVESTER + field.name)

    @classmethod
    def _of(cls, values: Mapping[str, Any]) -> Self:
        """Build a harvester from values that were checked before, without warning again."""
        harvester = cls.__new__(cls)
        harvester._store(*(values[field.name] for field in fields(cls)))
        return harvester

    def _refuse_another_curve(self) -> None:
        if overrides(self, Harvester, "__call__"):
            raise ValueError(
                f"{type(self).__name__} overrides __call__, but the solvers know only the built-in "
                "curves, and would ignore it. Sample your function into a table: "
                "x = torch.logspace(-7, -1, 200, dtype=torch.float64), in watts, and then "
                "wpcn.PiecewiseHarvester(x, function(x))"
            )

    def _check(self) -> None:
        for name, value in vars(self).items():
            check_range(HARVESTER + name, value)

    def _curve(self, like: Tensor) -> Curve:
        values = [getattr(self, name) for name in self._parameters()]
        return self._equation(*(in_double(value, like.device) for value in values))

    def __call__(self, received: float | Tensor | np.ndarray) -> Tensor:
        """Evaluate the curve φ.

        Args:
            received: `(..., K)` The RF power at the antenna, in watts.

        Returns:
            `(..., K)` The harvested power in watts.
        """
        power = in_double(checked(received, "received"))
        output = self._curve(power)(power)
        if isinstance(received, Tensor) and received.is_floating_point():
            return moved(output, received.device, received.dtype)
        return output

    def to_dict(self) -> dict[str, Any]:
        """Describe the harvester in plain numbers and lists, as a recipe does.

        Returns:
            Its `kind` and its arguments by name. `System(harvester=...)` takes this dictionary.
        """
        return {"kind": self._kind} | {name: plain(value) for name, value in vars(self).items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Harvester) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self._kind)

    def _warn_of_gain(self, received: Tensor) -> None:
        if any(isinstance(value, Tensor) and is_mapped(value) for value in vars(self).values()):
            return
        with torch.no_grad():
            gain = (self._curve(received)(received) / received).nan_to_num(0).flatten()
        if gain.numel() and gain.max() > 1 + _ROUNDING:
            warnings.warn(
                (
                    f"this {self._kind} harvester gives out up to {float(gain.max()):.3g} "
                    "times the power that it takes in"
                ),
                stacklevel=3,
            )


@dataclass(init=False, eq=False)
class LinearHarvester(Harvester):
    """A linear energy harvester, φ(x) = ε x, whose efficiency may differ between users.

    x is the received RF power, and φ(x) the harvested power, both in watts.

    Args:
        efficiency: ε in (0, 1], or text like "50%". It broadcasts against `(..., K)`, and may
            require a gradient.

    Raises:
        ValueError: If an efficiency is out of range.

    Example:
        >>> import wpcn_torch as wpcn
        >>> wpcn.LinearHarvester([0.5, "25%"])([2.0, 2.0]).tolist()
        [1.0, 0.5]
    """

    efficiency: Value
    _kind, _equation = "linear", Linear

    def __init__(self, efficiency: Given) -> None:
        self._store(efficiency)


@dataclass(init=False, eq=False)
class LogisticHarvester(Harvester):
    """The non-linear (sigmoidal) energy harvester of Boshkovska, Ng, Zlatanov and Schober.

    It harvests φ(x) = M (1 − e^(−ax)) / (1 + e^(−a(x − b))) watts from x watts of RF power. Each
    parameter broadcasts against `(..., K)`, and may require a gradient.

    Args:
        saturation: M, the most that it can harvest, in watts.
        steepness: a in 1/W.
        midpoint: b, the input around which the curve rises, in watts.

    Raises:
        ValueError: If a parameter is out of range, or the shapes do not broadcast.

    Example:
        >>> import wpcn_torch as wpcn
        >>> round(float(wpcn.LogisticHarvester("24mW", 150, "14mW")(0.014)), 5)
        0.01053
    """

    saturation: Value
    steepness: Value
    midpoint: Value
    _kind, _equation = "logistic", Logistic

    def __init__(self, saturation: Given, steepness: Given, midpoint: Given) -> None:
        self._store(saturation, steepness, midpoint)
        shapes = {name: tuple(getattr(value, "shape", ())) for name, value in vars(self).items()}
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"the harvester's shapes do not broadcast: {shapes}") from None
        # Above the saturation, the output cannot exceed the input.
        largest = in_double(self.saturation).detach().expand(shape)
        shares = torch.logspace(-4, 0, 81, dtype=largest.dtype, device=largest.device)
        self._warn_of_gain(shares.reshape(-1, *[1] * largest.ndim) * largest)


@dataclass(init=False, eq=False)
class PiecewiseHarvester(Harvester):
    """A piecewise-linear energy harvester, such as a measured one, shared by all users.

    Its curve φ runs in straight lines from (0, 0) through the points, and is flat after the last.

    Args:
        inputs: `(N,)` Received RF powers in watts, rising.
        outputs: `(N,)` Harvested powers in watts, never falling. They may require a gradient.

    Raises:
        ValueError: If the inputs do not rise, the outputs fall, or their lengths differ.

    Notes:
        At a corner, the curve has the derivative of its left side; at 0 W, of its right. An optimum
        often sits on a corner or on a flat part. Its gradients are then those of the optimum that
        stays there, as it does under small changes. For a user on a flat part, only the two points
        around its received power get a gradient. Their sum is the effect of raising the whole flat
        part, so move its points together.

    Example:
        >>> import wpcn_torch as wpcn
        >>> clipped = wpcn.PiecewiseHarvester(["1mW", "5mW"], [0, "2mW"])
        >>> clipped([5e-4, 3e-3, 1.0]).tolist()
        [0.0, 0.001, 0.002]
    """

    inputs: Tensor
    outputs: Tensor
    _kind, _equation = "piecewise", Piecewise

    def __init__(self, inputs: Given, outputs: Given) -> None:
        self._store(inputs, outputs)
        self._check()
        self._warn_of_gain(in_double(self.inputs.detach()))

    def _check(self) -> None:
        super()._check()
        shapes = [tuple(getattr(value, "shape", ())) for value in (self.inputs, self.outputs)]
        if shapes[0] != shapes[1] or len(shapes[0]) != 1 or not shapes[0][0]:
            raise ValueError(
                "inputs and outputs must be two lists of one length, got shapes "
                f"{shapes[0]} and {shapes[1]}"
            )
        if shapes[0][0] >= MAX_POINTS:
            raise ValueError(f"a table must have under {MAX_POINTS} points, got {shapes[0][0]}")
        if self.inputs.requires_grad:
            raise ValueError("a table's inputs have no gradient, only its outputs; detach() them")
        if is_mapped(self.outputs):
            return
        for name, wrong in (
            ("inputs must rise", self.inputs.diff() <= 0),
            ("outputs must never fall", self.outputs.diff() < 0),
        ):
            if wrong.any():
                raise OutOfRange(
                    f"{name}, but point {int(wrong.nonzero()[0]) + 1} (counting from 0) breaks that"
                )
        if self.outputs[-1] == 0 or (self.inputs[0] == 0 and self.outputs[0] > 0):
            raise OutOfRange("a harvester must give nothing for no input, and something in the end")

    def _curve(self, like: Tensor) -> Curve:
        inputs, outputs = (in_double(column, like.device) for column in (self.inputs, self.outputs))
        # A tracer cannot ask whether the origin is among the points. If it is, the point that is
        # added here lies to the left of it, and changes nothing.
        if torch.compiler.is_compiling() or inputs[0] > 0:
            first = torch.where(inputs[:1] > 0, 0, -1)
            inputs, outputs = torch.cat([first, inputs]), torch.nn.functional.pad(outputs, (1, 0))
        return Piecewise(inputs[None], outputs[None])

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        columns: Sequence[str | int] | None = None,
        units: Sequence[str | None] | None = None,
        where: Mapping[str | int, float | str] | None = None,
    ) -> Self:
        """Read a measured curve from a text table.

        The rows may come in any order. The result is the highest never-falling curve under the
        data, and a warning says how far that moved them.

        Args:
            path: The table.
            columns: The input's column and the output's, each a name or a position from 0.
                Needed if more than two columns are left after `where`.
            units: Those of the input (W, mW, uW, nW, pW or dBm) and of the output (the same, or
                "%" or "fraction" for an efficiency). `None` reads a header like `Pin (dBm)`.
            where: Keep only the rows with these values, like `{"frequency_mhz": 912.5}`.

        Returns:
            The harvester with that curve.

        Raises:
            ValueError: If the file's columns or units cannot be told, or it holds no curve.
        """
        return cls(*read_curve(as_path(path), columns, units, where or {}))


KINDS: dict[str, type[Harvester]] = {
    kind._kind: kind for kind in (LinearHarvester, LogisticHarvester, PiecewiseHarvester)
}


def _from_text(text: str) -> dict[str, Any]:
    kind, _, listed = text.partition(":")
    values = listed.split(",")
    if kind == "linear" and listed:
        return {"kind": kind, "efficiency": values if len(values) > 1 else listed}
    if kind == "logistic" and len(values) == 3:
        return {"kind": kind} | dict(
            zip(("saturation", "steepness", "midpoint"), values, strict=True)
        )
    if kind == "piecewise" and all(point.count("=") == 1 for point in values):
        inputs, outputs = zip(*(point.split("=") for point in values), strict=True)
        return {"kind": kind, "inputs": inputs, "outputs": outputs}
    if kind in KINDS or not as_path(text).suffix:
        raise ValueError(
            f"cannot read the harvester {text!r}: name a file, or write it like "
            + FIELDS["harvester"].example
        )
    return {"file": text}


def as_harvester(given: Any) -> Harvester:
    """A harvester, or the one that a flag's text or a recipe's dictionary describes."""
    if isinstance(given, Harvester):
        given._refuse_another_curve()
        return given
    if not isinstance(given, str | Mapping):
        raise ValueError(
            "harvester must be a LinearHarvester, LogisticHarvester or "
            f"PiecewiseHarvester, got {type(given).__name__}; for a function of your own, pass "
            "PiecewiseHarvester(x, function(x)) with a rising tensor x of watts"
        )
    arguments = _from_text(given.strip()) if isinstance(given, str) else dict(given)
    kind = arguments.pop("kind", "piecewise" if "file" in arguments else None)
    if kind not in KINDS:
        raise ValueError(
            f"a harvester needs a file, or a kind from {', '.join(KINDS)}; got {kind!r}"
        )
    if (
        kind == "piecewise"
        and "file" in arguments
        and arguments.keys() <= {"file", "columns", "units", "where"}
    ):
        return PiecewiseHarvester.from_file(arguments.pop("file"), **arguments)
    names = [field.name for field in fields(KINDS[kind])]
    if arguments.keys() != set(names):
        raise ValueError(
            f"a {kind} harvester takes {', '.join(names)}; got {', '.join(arguments) or 'nothing'}"
        )
    return KINDS[kind](**arguments)
