"""The model's equations. Every method is scored by these and by nothing else.

Where no gradient is wanted they also take NumPy arrays; see `support/_arrays.py`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..support._arrays import adjoint, least, library_of, not_negative, off_diagonal, repeated
from ._problem import Problem


def abs2(x: Tensor) -> Tensor:
    """|x|² of a complex tensor: faster than `abs`, and smooth at zero."""
    if type(x) is np.ndarray:
        return (x * x.conj()).real
    real, imag = x.real, x.imag
    return torch.addcmul(real * real, imag, imag)


def unit_columns(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The columns scaled to norm 1, and their squared norms. A column of zeros stays so."""
    squared = abs2(matrix).sum(-2)
    scale = library_of(matrix).where(squared > 0, squared, 1) ** -0.5
    return matrix * scale[..., None, :], squared


def received_power(g: Tensor, beams: Tensor) -> Tensor:
    """Σ_i |g_kᴴ v_i|² in watts: `(B, N, K)`, `(B, N, L)` to `(B, K)`."""
    return abs2(adjoint(beams) @ g).sum(-2)


def received_from(g: Tensor, covariance: Tensor) -> Tensor:
    """`(B, K)` The received power g_kᴴ S g_k in watts, from the covariance S `(B, N, N)`."""
    return (g.conj() * (covariance @ g)).real.sum(-2)


def harvested_energy(problem: Problem, tau: Tensor, received: Tensor) -> Tensor:
    """E_k = τ φ_k(g_kᴴ S g_k) in joules, from the `received` power `(B, K)`."""
    return tau[:, None] * problem.harvester(received)


def spare_energy(problem: Problem, tau: Tensor, received: Tensor) -> Tensor:
    """Stored plus harvested less circuit energy, `(B, K)`; negative if the circuit takes more."""
    return harvested_energy(problem, tau, received) - problem.net_circuit()


def sendable_energy(problem: Problem, spare: Tensor) -> Tensor:
    """`(B, K)` The `spare` energy, or 0 where the circuit takes more."""
    energy, circuit = not_negative(spare), problem.circuit_energy
    if type(spare) is np.ndarray:
        return energy
    # A circuit energy of 0 can only rise, which takes nothing from a user who has nothing.
    return energy + circuit * ((spare == 0) & (circuit == 0))


def power_budgets(problem: Problem, tau: Tensor, received: Tensor, airtime: Tensor) -> Tensor:
    """P̄_k, the spare energy over the airtime, in watts `(B, K)`."""
    return spare_energy(problem, tau, received) / airtime


def shared_airtime(problem: Problem, tau: Tensor) -> Tensor:
    """`(B, K)` Each user's uplink time when all send at once."""
    return repeated(1 - tau, problem.h.shape[-1])


def sinr(
    h: Tensor,
    powers: Tensor,
    receivers: Tensor,
    noise: Tensor,
    interferes: Tensor | float | None = None,
) -> Tensor:
    """γ_k = p_k |w_kᴴh_k|² / (Σ_{j≠k} p_j |w_kᴴh_j|² + σ²‖w_k‖²), `(B, K)`.

    If given, `interferes` `(..., K, K)` is 1 where user j disturbs user k, and 0 elsewhere.
    """
    received = abs2(adjoint(receivers) @ h) * powers[:, None, :]
    if interferes is None:
        interferes = off_diagonal(received)
    # Masked, not subtracted: the signal can be 1e16 times the interference.
    disturbance = (received * interferes).sum(-1) + noise[:, None] * abs2(receivers).sum(-2)
    return received.diagonal(0, -2, -1) / disturbance


def throughput(ratio: Tensor, airtime: Tensor) -> Tensor:
    """airtime · log₂(1 + SINR) in bit/s/Hz."""
    return airtime * library_of(ratio).log1p(ratio) / math.log(2)


def objective(problem: Problem, user_rates: Tensor) -> Tensor:
    """min_k R_k / w_k, or Σ w_k R_k: `(B, K)` to `(B,)`."""
    weights = problem.weights
    if problem.objective == "sum":
        return (user_rates if weights is None else user_rates * weights).sum(-1)
    if problem.objective == "min":
        return least(user_rates if weights is None else user_rates / weights)
    raise ValueError(f"the model has no equation for the objective {problem.objective!r}")


def weights_of(problem: Problem) -> Tensor:
    """`(B, K)` The rate weights w, which are all 1 if the system has none."""
    if problem.weights is None:
        return library_of(problem.h).ones_like(problem.circuit_energy)
    return problem.weights


def is_served(problem: Problem, spare: Tensor) -> Tensor:
    """`(B,)` Whether the `spare` energies `(B, K)` allow a positive objective.

    The max-min objective needs every user to have some. The sum needs one such user, and every
    user's circuit energy covered.
    """
    if problem.objective == "sum":
        return (spare >= 0).all(-1) & (spare > 0).any(-1)
    return (spare > 0).all(-1)
