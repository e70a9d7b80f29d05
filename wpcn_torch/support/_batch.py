"""Records of tensors that share a leading sample axis, and iteration over them."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor


def _select(tensor: Tensor, rows: Tensor) -> Tensor:
    if tensor.stride(0) == 0 and not tensor.requires_grad:  # one value for all samples
        return tensor[:1].expand(rows.shape[0], *tensor.shape[1:])
    return tensor.index_select(0, rows)


def _map(value: Any, function: Callable[[Tensor], Tensor], done: dict[int, Tensor]) -> Any:
    if isinstance(value, Tensor):
        if id(value) not in done:
            done[id(value)] = function(value)
        return done[id(value)]
    if isinstance(value, Batch):
        return value.map(function, done)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(_map(each, function, done) for each in value)
    return value


class Batch:
    """Base of a dataclass whose tensors, in nested batches and tuples too, run over samples."""

    def __len__(self) -> int:
        return next(len(v) for v in vars(self).values() if isinstance(v, (Tensor, Batch)))

    def __bool__(self) -> bool:
        return True  # torch 2.10's tracer asks this of a record that it has not yet filled

    def map(
        self, function: Callable[[Tensor], Tensor], done: dict[int, Tensor] | None = None
    ) -> Self:
        """A copy with `function` applied to each tensor. Fields that were one tensor stay one."""
        result, done = object.__new__(type(self)), {} if done is None else done
        vars(result).update({name: _map(v, function, done) for name, v in vars(self).items()})
        return result

    def __getitem__(self, index: Tensor | slice) -> Self:
        if isinstance(index, slice):
            return self.map(lambda tensor: tensor[index])
        rows = where(index) if index.dtype == torch.bool else index
        return self.map(lambda tensor: _select(tensor, rows))

    def __setitem__(self, rows: Tensor, other: Self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, Tensor | Batch):
                value[rows] = getattr(other, name)
            elif isinstance(value, tuple) and hasattr(value, "_make"):
                for part, new in zip(value, getattr(other, name), strict=True):
                    part[rows] = new


State = TypeVar("State", bound=Batch)
Data = TypeVar("Data", bound=Batch)


def where(mask: Tensor) -> Tensor:
    """The indices at which the one-dimensional `mask` is true."""
    return mask.nonzero()[:, 0]


def iterate(
    step: Callable[[Data, State], tuple[State, Tensor]], data: Data, state: State, limit: int
) -> tuple[State, Tensor]:
    """Repeat `step` on each sample until it reports that sample done, at most `limit` times.

    Finished samples drop out, so no sample's result depends on the others.
    Returns the last states and a mask of the samples that finished.
    """
    state, done = step(data, state)
    result, finished, rows = state, done, None
    for _ in range(limit - 1):
        going = where(~done)
        if not len(going):
            break
        if len(going) < len(done):
            if rows is None:
                result, finished, rows = state.map(torch.clone), done, going
            else:
                result[rows], finished[rows] = state, done
                rows = rows[going]
            data, state = data[going], state[going]
        state, done = step(data, state)
    if rows is None:
        return state, done
    result[rows], finished[rows] = state, done
    return result, finished
