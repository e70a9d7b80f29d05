"""The solvers as `nn.Module` layers. They hold no complex state, so no cast can drop a phase."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor, nn

from ..model._access import SDMA, access_named
from ..model._fields import FIELDS
from ..model._problem import Array, Problem, as_matrix, attach, make_problem
from ..model._solution import Solution
from ..model._system import DEFAULT_SYSTEM, System, flat_fields, system_from
from ..model._values import Given
from ..solvers.alternating._methods import Downlink
from ..solvers.engine._driver import run
from ..solvers.uplink._given_beams import GivenBeams, uplink_under
from ..solvers.uplink._given_downlink import uplink_for
from ..support._devices import in_double, unrounded_on
from ..support._errors import Unsupported
from ..support._transforms import eager
from ._solve import checked_options, solve


class _SystemLayer(nn.Module):
    """Keeps a system's tensors as buffers and parameters, so that they move and train."""

    def __init__(self, system: System = DEFAULT_SYSTEM) -> None:
        super().__init__()
        for name, value in flat_fields(system).items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    @property
    def system(self) -> System:
        """The `System` that the layer's parameters and buffers now describe."""
        # A parametrisation makes a field a property, and pruning makes it a plain attribute.
        held = {*vars(self), *self._buffers, *self._parameters, *vars(type(self))}
        return system_from({name: getattr(self, name) for name in FIELDS if name in held})

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Apply a move or a cast to the system's tensors, but never lower their precision."""

        def unrounded(tensor: Tensor) -> Tensor:
            # A probe, since MPS would refuse the tensor itself if that is in double precision.
            target = function(tensor.new_empty(0, dtype=torch.float32))
            if target.dtype == torch.float64:
                return in_double(tensor, target.device)
            if target.is_mps or tensor.is_mps:
                return unrounded_on(tensor, target.device)
            cast = function(tensor)
            return cast if cast.dtype == tensor.dtype else tensor.to(cast.device)

        return super()._apply(unrounded, recurse)


class SolverLayer(_SystemLayer):
    """`wpcn.solve` as a differentiable `nn.Module`: channels in, the best allocation out.

    It maximises min_k R_k / w_k, or Σ w_k R_k, over τ, the energy beams, the uplink powers and the
    receivers. User k receives g_kᴴv from each beam v of the result.

    Args:
        system: The WPCN's constants. An `nn.Parameter` in it, or in its harvester, becomes a
            parameter of the layer, and any other tensor a buffer.
        method: One of `METHODS`.
        tol: The relative gap at which an iterative method stops, from 1e-9 to 0.1.
        max_iterations: The limit on each iterative stage.
        start: The first beam of `alternating`: "weighted" or "equal".
        generator: The source of a method's random draws. The layer keeps it, so each call draws
            afresh.
        channel_error: For `learned` and `sample-average`, the relative error power of the channel
            estimates, like 0.1 or "-10 dB".
        restarts: How many starting points a local method tries.

    Raises:
        ValueError: If the method is unknown, or an option does not apply to it.

    Notes:
        The layers work under `deepcopy`, pickling, `inference_mode` and DDP, and their parameters
        may be parametrised or pruned. A cast such as `.half()` leaves the system's precision as it
        is. These corner cases of the gradients hold for `solve` too:

        - At τ = 0 the beams do nothing. The beam returned is the best as τ rises from 0.
        - Under NOMA's max-min rate with a peak power and a fixed τ, users may have energy to spare.
          Only the rate then has a gradient; the others are zero, with a warning.
        - With more users than antennas at very high SNR, the gradient of `alternating`'s
          `covariance` can be off by 2e-3.
        - Under TDMA's sum rate, a slot can be under a millionth of the block. The solver's barrier
          then partly sets its power, so `powers` and `budgets` may get a gradient of zero, with a
          warning.
        - With circuit energy or a non-linear harvester, `optimal` gives up at most 5e-8 of the
          rate, so that rounding leaves no user short of energy. That surplus shows in `budgets`,
          and is not differentiated.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel().requires_grad_()
        >>> wpcn.SolverLayer()(h).rate.backward()
        >>> tuple(h.grad.shape)
        (6, 4)
    """

    def __init__(
        self,
        system: System = DEFAULT_SYSTEM,
        method: str = "optimal",
        *,
        tol: float | None = None,
        max_iterations: int | None = None,
        start: str | None = None,
        generator: torch.Generator | None = None,
        channel_error: Given | None = None,
        restarts: int | None = None,
    ) -> None:
        super().__init__(system)
        self.method = method
        self._options = checked_options(
            method,
            tol=tol,
            max_iterations=max_iterations,
            start=start,
            generator=generator,
            channel_error=channel_error,
            restarts=restarts,
        )

    @eager
    def forward(
        self, h: Array, g: Array | None = None, tau: float | Array | None = None
    ) -> Solution:
        """Solve a batch of channels.

        Args:
            h: Uplink channels `(..., M, K)`, as amplitude gains.
            g: Downlink channels `(..., N, K)`; `None` means `g = h`.
            tau: The downlink's share of the block; broadcasts against the batch. `None` optimises
                it.

        Returns:
            A `Solution`, differentiable in the channels, τ and the system's tensors.
        """
        return solve(h, g, self.system, self.method, tau, **self._options)

    def extra_repr(self) -> str:
        return f"method={self.method!r}"


class DownlinkLayer(_SystemLayer):
    """The downlink step of the paper's Algorithm 1 (its Proposition 1), as a `CvxpyLayer`.

    For given receivers W and a given τ, it finds the energy covariance S with tr S ≤ P, and the
    uplink powers, that maximise the least SINR. User k receives g_kᴴv from each beam v of the
    result.

    Args:
        system: The WPCN's constants. An `nn.Parameter` in it becomes a parameter of the layer. It
            may have circuit energy and a linear or logistic harvester. Any other optional field is
            refused when the layer is called.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> best = wpcn.solve(h)
        >>> step = wpcn.DownlinkLayer()(h, receivers=best.receivers, tau=best.tau)
        >>> round(float(step.rate), 4)
        2.5919
    """

    @eager
    def forward(
        self, h: Array, g: Array | None = None, *, receivers: Array, tau: float | Array
    ) -> Solution:
        """Find the best energy covariance and uplink powers for these receivers.

        Args:
            h: Uplink channels `(..., M, K)`, as amplitude gains. All batch shapes broadcast.
            g: Downlink channels `(..., N, K)`; `None` means `g = h`.
            receivers: W `(..., M, K)`, with a column of any scale for each user.
            tau: The downlink's share of the block, in (0, 1).

        Returns:
            A `Solution`. Its `beams` have no gradient, so use its `covariance` in a loss.

        Raises:
            ValueError: If `tau` is `None`, a shape is wrong, or the system is not supported.
        """
        if tau is None:
            raise ValueError("tau must be given along with receivers")
        system = self.system
        problem, batch = make_problem(h, g, system, tau)
        matrix = as_matrix(problem, receivers, "receivers", problem.h.shape[-1])
        problem, batch, flat = attach(problem, batch, receivers=matrix)
        return run(Downlink(), replace(problem, receivers=flat["receivers"]), batch, system)


class _ExactUplink(GivenBeams):
    """`GivenBeams`, but it refuses SDMA's sum rate, for which that uplink is not optimal."""

    def check(self, problem: Problem, system: System) -> None:
        if self.access is SDMA and problem.objective == "sum":
            raise self.refusal("the objective 'sum' under the access 'sdma'", system)
        super().check(problem, system)

    def refusal(self, what: str, system: System) -> Unsupported:
        return Unsupported(
            f"UplinkLayer does not support {what}; use wpcn.score, which takes any powers and "
            f"slots, or the method 'local-{self.access.name}', which also chooses the beams"
        )


class UplinkLayer(_SystemLayer):
    """The uplink step: the best powers, receivers and slots for given energy beams.

    Under SDMA this is SINR balancing with MMSE receivers, within each user's power budget. It gives
    a neural network that predicts τ and beams a differentiable rate to train on. User k receives
    g_kᴴv from the beam v, so for weights w that give it g_kᵀw, pass `w.conj()`. SDMA's sum rate has
    no exact uplink, and is refused.

    Args:
        system: The WPCN's constants. An `nn.Parameter` in it becomes a parameter of the layer.
        access: "sdma", "tdma" or "noma".
        full_power: Whether beams are scaled up until every antenna or beacon is at its limit. If
            not, they are only scaled down where they break a limit, as in `score`.

    Raises:
        ValueError: If `access` is unknown.

    Example:
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> best = wpcn.solve(h)
        >>> round(float(wpcn.UplinkLayer()(h, beams=best.beams, tau=best.tau).rate), 4)
        2.5919
    """

    access, full_power = "sdma", True  # of a layer that an earlier release pickled

    def __init__(
        self, system: System = DEFAULT_SYSTEM, *, access: str = "sdma", full_power: bool = True
    ) -> None:
        super().__init__(system)
        self.access, self.full_power = access_named(access).name, full_power

    @eager
    def forward(
        self,
        h: Array,
        g: Array | None = None,
        *,
        beams: Array | None = None,
        covariance: Array | None = None,
        tau: float | Array | None,
    ) -> Solution:
        """Find the best uplink for this downlink. User k receives g_kᴴv from the beam v.

        Args:
            h: Uplink channels `(..., M, K)`. All batch shapes broadcast.
            g: Downlink channels `(..., N, K)`; `None` means `g = h`.
            beams: `(..., N, L)` in √W.
            covariance: In their place, S `(..., N, N)` in watts, as `DownlinkLayer` gives it. It
                must be Hermitian and positive semidefinite, of any rank. The result's N beams then
                have no gradient, and all its other fields do.
            tau: The downlink share. `None` takes the best for this downlink.

        Returns:
            A `Solution`, differentiable in every input and in the system's tensors.

        Raises:
            ValueError: Unless just one of `beams` and `covariance` is given; if a shape is wrong;
                or for the sum rate under SDMA.
        """
        if (beams is None) == (covariance is None):
            raise ValueError("UplinkLayer takes either beams or a covariance")
        method = _ExactUplink("uplink", access_named(self.access))
        if beams is not None and tau is not None:
            return uplink_under(h, g, self.system, tau, beams, method, self.full_power)
        named = {"beams": beams, "covariance": covariance}
        given = {name: value for name, value in named.items() if value is not None}
        return uplink_for((h, g), self.system, tau, given, method, self.full_power)

    def extra_repr(self) -> str:
        return f"access={self.access!r}, full_power={self.full_power}"
