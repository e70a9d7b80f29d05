"""The Jacobian of a batch of independent problems, by autograd."""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOST_ROWS_AT_ONCE = 64  # each holds the gradients of the whole graph


def _by_loop(
    outputs: Tensor, leaves: Sequence[Tensor], grad_outputs: Tensor
) -> list[Tensor | None]:
    found = [
        torch.autograd.grad(outputs, leaves, grad_output, retain_graph=True, allow_unused=True)
        for grad_output in grad_outputs
    ]
    return [None if rows[0] is None else torch.stack(rows) for rows in zip(*found, strict=True)]


def _at_once(
    outputs: Tensor, leaves: Sequence[Tensor], grad_outputs: Tensor
) -> list[Tensor | None]:
    return [
        *torch.autograd.grad(
            outputs,
            leaves,
            grad_outputs,
            retain_graph=True,
            allow_unused=True,
            is_grads_batched=True,
        )
    ]


class Differentiator:
    """Takes all rows in one batched backward pass, until a user's own op cannot do that."""

    def __init__(self) -> None:
        self.may_batch = True

    def products(
        self, outputs: Tensor, leaves: Sequence[Tensor], grad_outputs: Tensor
    ) -> list[Tensor | None]:
        """Compute each leaf's vector-Jacobian products, or `None` if it is unused."""
        if self.may_batch and len(grad_outputs) > 1:
            try:
                return _at_once(outputs, leaves, grad_outputs)
            except Exception:  # if the fault is another, the loop raises it again
                self.may_batch = False
        return _by_loop(outputs, leaves, grad_outputs)

    def __call__(self, outputs: Tensor, leaves: Sequence[Tensor]) -> list[Tensor | None]:
        """Compute the Jacobian of `outputs` `(B, rows)` in each leaf, with the rows first."""
        rows = outputs.shape[-1]
        grad_outputs = torch.eye(rows, dtype=outputs.dtype, device=outputs.device)[:, None]
        grad_outputs = grad_outputs.expand(rows, *outputs.shape)
        parts = [
            self.products(outputs, leaves, part) for part in grad_outputs.split(_MOST_ROWS_AT_ONCE)
        ]
        if len(parts) == 1:
            return parts[0]
        return [None if one[0] is None else torch.cat(one) for one in zip(*parts, strict=True)]
