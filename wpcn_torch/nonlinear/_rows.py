"""What the user's function returns, as one row of numbers for each problem, and back."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from ..support._devices import CPU, in_double

Named = Tensor | dict[str, Tensor]


def value_and_slacks(
    returned: Any, equalities: Collection[str]
) -> tuple[Tensor, dict[Any, Tensor]]:
    """Check what the function returned. A slack without a name has the key `None`."""
    is_pair = isinstance(returned, tuple) and len(returned) == 2
    value, slack = returned if is_pair else (returned, None)
    slacks = dict(slack) if isinstance(slack, Mapping) else {} if slack is None else {None: slack}
    for name, part in (("value", value), *((slack_name(k), v) for k, v in slacks.items())):
        is_complex = isinstance(part, Tensor) and part.is_complex()
        if is_complex and name in map(slack_name, equalities):
            continue
        if not (isinstance(part, Tensor) and part.is_floating_point()):
            kind = part.dtype if isinstance(part, Tensor) else type(part).__name__
            raise ValueError(
                "the function must return a real tensor, a pair (value, slack) of them, or "
                f"(value, {{name: slack}}), but its {name} is a {kind}"
                + ". Only a slack that is named in equalities may be complex"
                * is_complex
            )
    return value, slacks


def slack_name(key: Any) -> str:
    """Return what an error message calls the slack with this key."""
    return "slack" if key is None else f"slack[{key!r}]"


class Rows:
    """The pieces of the value, then the inequalities, then the equalities."""

    def __init__(self, returned: Any, least: bool, equalities: tuple[str, ...]) -> None:
        value, slacks = value_and_slacks(returned, equalities)
        self.complex_keys = {key for key, part in slacks.items() if part.is_complex()}
        if least and not (value.ndim and value.shape[-1]):
            raise ValueError(
                "with least=True the value needs a last axis, over which the least is taken; got "
                f"shape {tuple(value.shape)}"
            )
        self.batch = value.shape[:-1] if least else value.shape
        self.pieces, self.value_shape = value.shape[-1] if least else 1, value.shape
        self.dtype, self.shapes = value.dtype, {key: part.shape for key, part in slacks.items()}
        self.is_named = isinstance(returned, tuple) and isinstance(returned[1], Mapping)
        self._check(equalities)
        self.widths = {
            key: self.shapes[key][len(self.batch) :].numel() * (1 + (key in self.complex_keys))
            for key in sorted(slacks, key=equalities.__contains__)
        }
        self.equalities = sum(self.widths[key] for key in set(equalities))
        self.count = self.pieces + sum(self.widths.values())
        self.noise: Tensor | None = None  # (B, rows) a row that is smaller than this counts as 0

    def _check(self, equalities: tuple[str, ...]) -> None:
        axes = len(self.batch)
        for key, shape in self.shapes.items():
            if shape[:axes] != self.batch or (key is None and len(shape) != axes + 1):
                rest = "and one more axis, over the constraints" if key is None else "in front"
                raise ValueError(
                    f"the {slack_name(key)} must have the batch shape {tuple(self.batch)} {rest}; "
                    f"got {tuple(shape)}"
                )
        if unknown := [name for name in equalities if name not in self.shapes]:
            raise ValueError(
                f"equalities names {unknown[0]!r}, but the function returns "
                + (f"only {[*self.shapes]}" if self.is_named else "no (value, {name: slack})")
            )

    def flatten(self, returned: Any) -> Tensor:
        """`(B, rows)` in double precision, on the CPU."""
        value, slacks = value_and_slacks(returned, self.complex_keys)
        shapes = {key: part.shape for key, part in slacks.items()}
        if (value.shape, shapes) != (self.value_shape, self.shapes):
            raise ValueError("the function must return the same shapes and names at every call")
        for key in self.complex_keys:  # each entry is two equalities
            slacks[key] = torch.stack([slacks[key].real, slacks[key].imag], -1)
        parts = [part for part in (value, *map(slacks.__getitem__, self.widths)) if part.numel()]
        rows = torch.cat([in_double(p, CPU).reshape(self.batch.numel(), -1) for p in parts], -1)
        return rows if self.noise is None else rows.masked_fill(rows.abs() < self.noise, 0)

    def of_other_part(self, rows: Tensor) -> Tensor:
        """Swap the real and imaginary parts of complex equalities in `(B, rows)`; the rest is 0."""
        value, *slacks = rows.split([self.pieces, *self.widths.values()], -1)
        swapped = (
            part.unflatten(-1, (-1, 2)).flip(-1).flatten(-2)
            if key in self.complex_keys and part.numel()
            else torch.zeros_like(part)
            for key, part in zip(self.widths, slacks, strict=True)
        )
        return torch.cat([torch.zeros_like(value), *swapped], -1)

    def like_slacks(self, rows: Tensor) -> Named:
        """The constraints' part of `(B, rows)`, in the form that the function gave them."""
        rest = rows[:, self.pieces :]
        if not self.is_named:
            return rest.reshape(*self.batch, rest.shape[-1])
        parts = dict(zip(self.widths, rest.split([*self.widths.values()] or [0], -1), strict=False))
        for key in self.complex_keys:
            parts[key] = torch.complex(parts[key][:, ::2], parts[key][:, 1::2])
        return {key: parts[key].reshape(shape) for key, shape in self.shapes.items()}
