"""The uplink for a given covariance, or with τ free. It depends only on what the users harvest."""

from typing import Any

import torch
from torch import Tensor

from ...model._limits import at_the_limits, group_powers, within_the_limits
from ...model._physics import received_from, received_power
from ...model._problem import Array, Problem, as_matrix, as_tensor, attach, make_problem
from ...model._solution import Solution, Status
from ...model._system import System
from ...support._devices import least_eigenvalues
from ...support._errors import OutOfRange, Unsupported
from ...support._ties import clamp
from ...support._transforms import refuse_vmap
from ..common._matrices import diagonal
from ..common._numerics import eigen, orthogonal_beams, standard_beams
from ..engine._chunks import has_channels, keeps_unserved_beams
from ..engine._driver import run
from ..engine._inner import on_harvest
from ..engine._method import Method
from ..local._exact import exact_method
from ._given_beams import GivenBeams

# Of a covariance's norm: what a cone solver or single precision may leave of the wrong kind.
_RESIDUE = {torch.complex128: 1e-6, torch.complex64: 1e-4}
_TOL = 1e-6  # of the search over τ, as for `solve`
_UNUSED = 1e-15  # of the strongest beam's power


class _Factor(torch.autograd.Function):
    """Factors a covariance into beams. They get no gradient, which is infinite at low rank."""

    @staticmethod
    def forward(covariance: Tensor) -> Tensor:
        values, vectors = eigen(covariance)
        values = values.where(values > _UNUSED * values[:, :1], 0)
        return standard_beams(vectors * values.sqrt()[:, None], vectors.shape[-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        raise RuntimeError(
            "UplinkLayer gives no gradient for beams when it is given a covariance; use the "
            "solution's covariance, or detach() them"
        )


def _as_covariance(problem: Problem, value: Array) -> Tensor:
    """Check that `value` `(..., N, N)` is a covariance, and return it in double precision."""
    matrix, antennas = as_tensor(value, "covariance"), problem.g.shape[1]
    if problem.is_analog:
        raise Unsupported("an analog transmitter sends one beam; pass beams, and not a covariance")
    if matrix.shape[-2:] != (antennas, antennas) or matrix.device != problem.h.device:
        raise ValueError(
            f"covariance must have shape (..., {antennas}, {antennas}), and lie on "
            f"{problem.h.device}; got {tuple(matrix.shape)} on {matrix.device}"
        )
    refuse_vmap([matrix])
    matrix = matrix.to(torch.promote_types(matrix.dtype, torch.complex64))
    held = matrix.detach().to(torch.complex128)
    if not held.isfinite().all():
        raise OutOfRange("covariance holds NaN or infinity", ~held.isfinite())
    allowed = _RESIDUE[matrix.dtype] * torch.linalg.matrix_norm(held)
    for fault, excess in (
        ("Hermitian", torch.linalg.matrix_norm(held - held.mH) / 2),
        ("positive semidefinite", -least_eigenvalues(held)),
    ):
        if (wrong := excess > allowed).any():
            raise OutOfRange(
                f"covariance must be {fault}, but that of sample "
                f"{int(wrong.flatten().nonzero()[0])} (counting from 0) is not; V @ V.mH always is",
                wrong,
            )
    return (matrix + matrix.mH).to(torch.complex128) / 2


def _within_limits(problem: Problem, covariance: Tensor, full_power: bool) -> Tensor:
    """Scale a covariance `(B, N, N)` to the transmitter's limits, as its beams would be."""
    loads = group_powers(problem, diagonal(covariance).real)
    factors = (loads.where(loads > 0, 1) if full_power else clamp(loads, 1)).rsqrt()
    factors = factors.repeat_interleave(covariance.shape[-1] // problem.groups, -1)
    return covariance * (factors[:, :, None] * factors[:, None, :])


def _uplink(problem: Problem, received: Tensor, method: GivenBeams) -> Solution:
    """Solve the uplink of a flat batch whose users get the `received` power `(B, K)` in watts."""
    harvest, plain = problem.harvester(received), System(objective=problem.objective)
    inner, batch = on_harvest(problem, harvest), torch.Size([len(problem)])
    solver: Method = method
    if problem.tau is None:
        solver, inner.beams = exact_method(method.access, problem.objective, _TOL), None
        solver.name = method.name
    if harvest.requires_grad and (harvest == 0).any():
        # The solver takes such a user to have no channel. Its first watt comes in as energy.
        with torch.no_grad():
            tau = run(solver, inner, batch, plain).tau
        stored = 0 if problem.stored_energy is None else problem.stored_energy
        inner.stored_energy = stored + tau[:, None] * harvest * (harvest == 0)
    found = run(solver, inner, batch, plain)
    is_missed = (found.status == Status.ZERO_CHANNEL) & has_channels(problem)
    found.status = found.status.masked_fill(is_missed, Status.ENERGY_SHORTFALL)
    found.upper_bound = torch.full_like(found.rate, torch.inf)  # its own is for these beams alone
    return found


def uplink_for(
    links: tuple[Array, Array | None],
    system: System,
    tau: float | Array | None,
    downlink: dict[str, Array],
    method: GivenBeams,
    full_power: bool,
) -> Solution:
    """Solve the uplink for a `downlink` that holds "beams" or a "covariance". τ may be free."""
    problem, batch = make_problem(*links, system, tau)
    method.check(problem, system)
    if "beams" in downlink:
        matrix = as_matrix(problem, downlink["beams"], "beams").to(torch.complex128)
    else:
        matrix = _as_covariance(problem, downlink["covariance"])
    problem, batch, flat = attach(problem, batch, matrix=matrix)
    problem, (_, antennas, users), method.columns = problem.in_double(), problem.g.shape, 1
    if "beams" in downlink:
        beams = (at_the_limits if full_power else within_the_limits)(problem, flat["matrix"])
        received, columns = received_power(problem.g, beams), max(beams.shape[-1], users)
        sent = {"beams": standard_beams(orthogonal_beams(beams), min(antennas, columns))}
    else:
        covariance = _within_limits(problem, flat["matrix"], full_power)
        received = clamp(received_from(problem.g, covariance), 0)
        sent = {"beams": _Factor.apply(covariance), "covariance": covariance}
    found = _uplink(problem, received, method)
    is_sent = (found.rate > 0)[:, None, None] | (tau is not None and keeps_unserved_beams.get())
    fields = {name: v for name, v in vars(found).items() if isinstance(v, Tensor)}
    fields |= {name: (v * is_sent).to(found.beams.dtype) for name, v in sent.items()}
    shaped: dict[str, Any] = {name: v.reshape((*batch, *v.shape[1:])) for name, v in fields.items()}
    return Solution._deferred(**shaped, method=method.name, access=found.access, system=system)
