"""`wpcn.least_power`: minimum-power energy beamforming."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..model._problem import Array, checked_links, flatten_to, joint_shape, warn_of_strange_channels
from ..model._values import Frozen, Given, checked
from ..solvers.least_power._least_power import LeastPower
from ..support._devices import in_double
from ..support._transforms import eager, refuse_vmap
from ._solve import checked_options


@dataclass(kw_only=True, eq=False)
class EnergyBeams(Frozen):
    """The result of `least_power`. Every tensor has the batch shape in front.

    Attributes:
        power: `()` The transmit power in watts; `inf` if a demand is on a zero channel.
        beams: `(N, min(N, K))` in √W, as in a `Solution`. User k receives g_kᴴv from the beam v.
        lower_bound: `()` A proved lower bound on the power, in watts. It carries no gradient.
        ok: `()` Whether the power is finite, and within `tol` of that bound.

    Example:
        >>> import wpcn_torch as wpcn
        >>> found = wpcn.least_power(wpcn.paper_channel(), "10 uW")
        >>> tuple(found.beams.shape), bool(found.ok)
        ((6, 4), True)
    """

    power: Tensor
    beams: Tensor = field(repr=False)
    lower_bound: Tensor
    ok: Tensor


torch.utils._pytree.register_dataclass(EnergyBeams)


@eager
def least_power(g: Array, demand: Given, *, tol: float | None = None) -> EnergyBeams:
    """Minimise Σ_i ‖v_i‖², so that each user receives `Σ_i |g_kᴴ v_i|²` ≥ demand_k.

    The power and the beams have first derivatives in `g` and `demand`. Those are 0 where the
    result is not `ok`. At a demand of 0, the power's is that from above.

    Args:
        g: Downlink channels `(..., N, K)`, as amplitude gains.
        demand: Watts at each user's antenna, 0 or more; broadcasts against `(..., K)`.
        tol: The relative gap to prove, from 1e-9 to 0.1; default 1e-6.

    Returns:
        `EnergyBeams`: the least transmit power in watts, its beams, and a lower bound.

    Raises:
        ValueError: If a demand is negative, or the shapes do not broadcast.

    Example:
        >>> import wpcn_torch as wpcn
        >>> round(float(wpcn.least_power([[0.03], [0.04]], "1 mW").power), 6)
        0.4
    """
    tol = checked_options("optimal", tol=tol).get("tol", 1e-6)
    g = checked_links(g, None, "g")[0]
    warn_of_strange_channels(g, g.ndim)
    watts = in_double(checked(demand, "demand"), g.device)
    users, real = g.shape[-1], g.dtype.to_real()
    if watts.shape[-1:] not in ((), (1,), (users,)):
        raise ValueError(f"demand has {watts.shape[-1]} values on its last axis for {users} users")
    refuse_vmap((g, watts))
    batch = joint_shape({"g": g.shape[:-2], "demand": watts.shape[:-1]})
    flat = (
        flatten_to(g.to(torch.complex128), batch, g.shape[-2:]),
        flatten_to(watts, batch, (users,)),
    )
    power, beams, lower_bound, ok, _ = LeastPower.apply(*flat, tol)
    lower_bound = lower_bound * (1 - torch.finfo(real).eps)  # so that it is never rounded up
    return EnergyBeams(
        power=power.to(real).reshape(batch),
        beams=beams.to(real.to_complex()).reshape((*batch, *beams.shape[1:])),
        lower_bound=lower_bound.to(real).reshape(batch),
        ok=ok.reshape(batch),
    )
