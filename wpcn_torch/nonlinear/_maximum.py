"""The result of `maximise`."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..kernels.sqp._best import rank_of
from ..kernels.sqp._state import Ending
from ..support._printing import summary
from ._explanation import explanation
from ._rows import Named

_UNSET: Any = None  # of a field that an earlier release did not have


@dataclass(frozen=True, eq=False)
class Maximum:
    """The result of `maximise`. Every tensor has the batch shape in front.

    Attributes:
        point: Shaped like `start`. It is the maximum if the search converged, and else the best
            feasible point that it saw. If none was feasible, it is the closest one. It has a
            gradient only with `differentiable="point"`.
        value: `()` The function's value there; with `least=True`, its least entry. It has a
            gradient only with `differentiable`.
        converged: `()` Whether `point` is feasible and stationary. `status_names` says why not.
        history: `(calls,)` The value of the best point after each call of the function.
        violation: `()` The worst violation of a constraint at `point`, in its own unit; 0 if none.
        multipliers: `(C,)` The Lagrange multipliers: the value's gain for each unit that is added
            to a slack. For named slacks, a dict of their shapes; those of a complex equality's two
            parts make one complex number. They are NaN where the search has not converged.
        feasible: `()` Whether `point` meets the constraints, whatever their units: moving the
            unknowns by 1e-6 of themselves would mend each one.
        feasible_history: `(calls,)` `history`, with NaN until the first feasible point.
        residual: `()` How far `point` is from stationary, with no unit, under every status. It is
            about the share of the value that the gradient promises, if the unknowns moved by their
            own size. It is infinite where the gradient is not finite. Where the SQP has not
            converged, it is the least of the points that it tested at nearly the same value.
        calls: `()` The call of the function, counting from 1, at which this problem's search ended.
            The batch goes on until its last problem has, so this is the cost of one problem.

    Example:
        >>> import torch
        >>> import wpcn_torch as wpcn
        >>> starts = torch.tensor([-2.0, 2.0], dtype=torch.float64)
        >>> found = wpcn.maximise(lambda x: x - (x**2 - 1) ** 2, starts)
        >>> found.status_counts(), round(float(found.best().point), 3)
        ({'converged': 2}, 1.107)
    """

    point: Named = field(repr=False)
    value: Tensor
    converged: Tensor
    history: Tensor = field(repr=False)
    _violation: Tensor = field(repr=False)  # 0 where the point counts as feasible
    violation: Tensor = field(default=_UNSET, repr=False)
    multipliers: Named = field(default=_UNSET, repr=False)
    _ending: Tensor = field(default=_UNSET, repr=False)
    feasible: Tensor = field(default=_UNSET, repr=False)
    feasible_history: Tensor = field(default=_UNSET, repr=False)
    residual: Tensor = field(default=_UNSET, repr=False)
    # For `explain`:
    _slacks: Named = field(default=_UNSET, repr=False)
    _relative_violations: Named = field(default=_UNSET, repr=False)
    _gradients: Named = field(default=_UNSET, repr=False)  # of `Gradient`, shaped like `point`
    _method: str = field(default="sqp", repr=False)
    _has_equalities: bool = field(default=False, repr=False)
    calls: Tensor = field(default=_UNSET, repr=False)

    def __post_init__(self) -> None:
        if self._ending is None:  # an earlier release kept no reason, and no multipliers
            reason = torch.where(self._violation > 0, Ending.INFEASIBLE, Ending.STALLED)
            vars(self).update(
                violation=self._violation,
                multipliers=self.value.new_zeros(*self.value.shape, 0),
                _ending=reason.masked_fill(self.converged, Ending.CONVERGED),
            )
        if self.feasible is None:  # nor a residual, nor which of the earlier points were feasible
            feasible, history = self._violation == 0, torch.full_like(self.history, torch.nan)
            history[..., -1] = self.history[..., -1].where(feasible, torch.nan)
            residual = torch.full_like(self.value, torch.nan)
            vars(self).update(feasible=feasible, feasible_history=history, residual=residual)
        if self.calls is None:  # nor when each ended, so all get the length of the history
            vars(self)["calls"] = torch.full_like(self._ending, self.history.shape[-1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def status_names(self) -> list[str]:
        """Tell why each search ended.

        "converged": the point is feasible and stationary. "infeasible": the search found no point
        that meets the constraints, and can come no closer. "out_of_calls": it reached
        `max_iterations`. "stalled": it gains no more, but cannot show that the point is
        stationary. "no_slope": the gradient is zero, missing or not finite, so there is nothing to
        follow. "stopped": the callback ended it, or it is still under way.

        Returns:
            One of those names for each problem of the flattened batch.
        """
        return [Ending(code).name.lower() for code in self._ending.flatten().tolist()]

    def status_counts(self) -> dict[str, int]:
        """Return how many searches ended in each status that occurs, commonest first."""
        return dict(Counter(self.status_names()).most_common())

    def explain(self, index: int | None = None) -> str:
        """Explain why a search ended as it did, and what to try.

        The text names the worst constraint, and the unknowns whose gradient is zero or not finite.

        Args:
            index: Of a problem in the flattened batch; by default the first that did not converge.

        Returns:
            A few lines of text.

        Raises:
            IndexError: If the batch has no such problem.
        """
        count = self.value.numel()
        index = int(self.converged.flatten().byte().argmin()) if index is None else index
        if not -count <= index < count:
            raise IndexError(f"the batch has {count} problem(s), so there is no problem {index}")
        return explanation(self, int(index) % count)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        figures = {"value": self.value} | (
            {"violation": self.violation} if self.violation.any() else {}
        )
        printer.text(
            summary(f"Maximum after {self.history.shape[-1]} calls", self.status_counts(), figures)
        )

    def best(self, dim: int = 0) -> "Maximum":
        """Pick the best of several restarts.

        Any feasible one beats the rest, and one that has not converged must lead by over 1e-6.

        Args:
            dim: The batch axis that runs over the restarts.

        Returns:
            A `Maximum` without that axis.

        Raises:
            ValueError: If the batch has no such axis.
        """
        axes = self.value.ndim
        if not -max(axes, 1) <= dim < max(axes, 1):
            raise ValueError(f"the batch shape {tuple(self.value.shape)} has no axis {dim}")
        if not axes:
            return self
        dim %= axes
        is_rival = self._violation == self._violation.amin(dim, keepdim=True)
        ranks = rank_of(self.value.detach(), self.converged)
        index = ranks.where(is_rival & ranks.isfinite(), -torch.inf).argmax(dim, True)

        def pick(whole: Any) -> Any:
            if isinstance(whole, dict):
                return {name: pick(tensor) for name, tensor in whole.items()}
            if not isinstance(whole, Tensor):
                return whole
            places = index.reshape(*index.shape, *[1] * (whole.ndim - axes))
            return whole.take_along_dim(places, dim).squeeze(dim)

        return Maximum(**pick(vars(self)))
