"""The optimum of TDMA or NOMA for one sample: read it, search, and state it in SI units."""

from typing import NamedTuple

import numpy as np

from ..inputs._batch import (
    ENERGY_SHORTFALL,
    NOT_CONVERGED,
    OK,
    ZERO_CHANNEL,
    Array,
    BatchOutputs,
    Given,
)
from ..inputs._harvest import harvested
from ..inputs._links import find_basis, read_link, write_beams
from ..inputs._search_log import clear_log, write_log
from ..inputs._supply import LN2, read_supply, read_table, round_tau
from ..interior._least_power import least_power, power_for
from ..linalg._vectors import dot, greatest
from ..runtime._compile import EntryPoint, kernel
from ..runtime._records import Vector
from ._central_path import PathSearch, find_optimum
from ._layout import set_layout
from ._rate_region import Detail, has_energy, has_sets, slot_of, state
from ._recovery import Recovery, balance_slots, best_tau, first_beam, recover_beams, recover_slots
from ._upper_bound import MARGIN, ROUNDING, find_supporting_hyperplane, rounding_of_channels

_CIRCUIT_GAP = 1e-10


class TdmaNomaWork:
    """Working memory of the entry point `TDMA_AND_NOMA`."""

    search: PathSearch
    recovery: Recovery
    circuit_demand: Vector  # the r that pays each circuit


class InteriorSolution(NamedTuple):
    """The last point of each `Program`, for the gradients of outputs other than the rate.

    B is 0 unless it is wanted. Rows that a program did not use are zero.
    """

    y: Array  # (B, unknowns)
    dual: Array  # (B, K + 1)
    multiplier: Array  # (B, rows)
    slack: Array  # (B, rows)
    gradient: Array  # (B, rows, unknowns)
    curvature: Array  # (B, unknowns, unknowns)
    sets: Array  # (B, capacities)


@kernel
def _read(work: TdmaNomaWork, given: Given, b: int) -> int:
    """Take in sample `b`. Returns a status."""
    region, supply, plane = work.search.region, work.search.supply, work.search.plane
    has_uplinks, has_supply = read_link(region.link, given.h[b]), read_supply(supply, given, b)
    find_basis(region.link)
    users, tau = supply.users, given.tau[b] if supply.is_fixed else 0.0
    region.users, region.is_fixed, region.time, senders = users, supply.is_fixed, 1 - tau, 0
    for k in range(users):
        most = (
            supply.joules[k] * harvested(supply.curve, k, 1.0) if supply.link.gain[k] > 0 else 0.0
        )
        region.harvest[k] = most = most * tau if supply.is_fixed else most
        region.snr_per_watt[k] = plane.snr_per_watt[k] = region.link.gain[k] / given.noise[b]
        region.weight[k] = given.weights[b, k] if len(given.weights) else 1.0
        region.peak[k] = given.peak[b, k] if region.has_peak else np.inf
        plane.net_circuit[k] = net_circuit = given.net_circuit[b, k]
        region.net_circuit[k] = net_circuit + MARGIN * np.sqrt(max(net_circuit, 0.0) * most)
        work.circuit_demand[k] = region.net_circuit[k] / most if net_circuit > 0 else 0.0
        if most > net_circuit and region.link.gain[k] > 0:
            senders += 1
    if not ((has_uplinks and has_supply) or (region.is_sum and senders > 0)):
        return ZERO_CHANNEL
    return ENERGY_SHORTFALL if senders < (1 if region.is_sum else users) else OK


@kernel
def _cover_circuit_energy(search: PathSearch, demand: Vector) -> int:
    """Find beams that meet this `demand`, from which the search can start. Returns a status."""
    users, circuits = search.region.users, search.circuits
    search.circuit_power, most = 0, greatest(demand, users)
    if most == np.inf:
        return ENERGY_SHORTFALL
    if most > 0:
        least_power(circuits, search.supply.link, demand, _CIRCUIT_GAP, search.log)
        search.circuit_power = power_for(circuits.beams, demand, users)
        if dot(circuits.dual, demand, users) > 1 + ROUNDING:
            return ENERGY_SHORTFALL
    return OK if search.circuit_power < 1 else NOT_CONVERGED


@kernel
def _write_gradient(work: TdmaNomaWork, found: BatchOutputs, b: int) -> None:
    search, gradients = work.search, found.gradients
    region, link, scale = search.region, search.region.link, 1 / (search.region.mass * LN2)
    point, at = search.method.program.point, region.at
    for k in range(region.users):
        value = search.plane.by_energy[k]
        if region.has_peak and has_energy(region, k):
            value, slot = point.multiplier[k], point.y[at.slot + slot_of(region, k)]
            gradients.by_peak[b, k] = scale * point.multiplier[at.peak_row + k] * slot
        elif region.net_circuit[k] > 0:
            value = region.by_energy[k] + point.multiplier[k]
        gradients.by_energy[b, k], gradients.by_weight[b, k] = (
            scale * value,
            scale * region.by_weight[k],
        )
        for i in range(link.rank if link.gain[k] > 0 else 0):
            share = region.by_h[k, i] * (scale / np.sqrt(link.gain[k]))
            for m in range(link.antennas):
                gradients.by_h[b, m, k] += share * link.basis[i, m]


@kernel
def _write_point(search: PathSearch, out: InteriorSolution, b: int) -> None:
    program, point = search.method.program, search.method.program.point
    for k in range(program.users + 1):
        out.dual[b, k] = point.dual[k]
    for i in range(program.constraints):
        out.multiplier[b, i], out.slack[b, i] = point.multiplier[i], program.slack[i]
    for j in range(program.unknowns):
        out.y[b, j] = point.y[j]
        for i in range(program.unknowns):
            out.curvature[b, i, j] = program.curvature[i, j]
        for i in range(program.constraints):
            out.gradient[b, i, j] = program.gradient[i, j]
    if has_sets(search.region):
        for capacity in range(search.region.capacities):
            out.sets[b, capacity] = search.region.sets[capacity]


@kernel
def _write_optimum(
    work: TdmaNomaWork, given: Given, found: BatchOutputs, slots: np.ndarray, b: int
) -> None:
    search, recovery, region, program = (
        work.search,
        work.recovery,
        work.search.region,
        work.search.method.program,
    )
    tau = (
        given.tau[b] if region.is_fixed else round_tau(best_tau(recovery, search), given.is_single)
    )
    state(region, program, program.point.y, Detail.CHANNEL_GRADIENT)
    find_supporting_hyperplane(search.plane, region, program)
    found.tau[b], recovery.slots[0] = tau, 1 - tau
    found.upper_bound[b] = (
        search.upper_bound * (1 + ROUNDING) + rounding_of_channels(region)
    ) / LN2
    if tau == 0:
        first_beam(recovery, search)
    else:
        recover_beams(recovery, search)
    write_beams(recovery.beams, given.power[b], found.beams[b])
    if region.slots > 1:
        recover_slots(recovery, search, tau)
        if not region.is_sum:
            balance_slots(recovery, search, tau)
    for slot in range(region.slots):
        slots[b, slot] = recovery.slots[slot]


def solve_each(
    work: np.ndarray, first: int, end: int, given: Given, found: BatchOutputs, slots: np.ndarray,
    is_sum: bool, last_point: InteriorSolution,
) -> None:  # fmt: skip
    """Solve each sample from `first` up to `end`: TDMA if `slots` is `(B, K)`, else NOMA."""
    own, search = work[0], work[0].search
    read_table(search.supply.curve, given)
    search.tol, search.max_steps = given.tol, given.max_steps
    search.region.is_sum, search.region.slots = is_sum, slots.shape[1]
    search.region.has_peak = len(given.peak) > 0
    set_layout(search.region.at, given.h.shape[2], slots.shape[1], search.region.has_peak)
    for b in range(first, end):
        clear_log(search.log)
        status = _read(own, given, b)
        if status == OK:
            status = _cover_circuit_energy(search, own.circuit_demand)
        if status == OK:
            find_optimum(search)
            _write_optimum(own, given, found, slots, b)
            if len(found.gradients.by_h):
                _write_gradient(own, found, b)
            if len(last_point.y):
                _write_point(search, last_point, b)
        elif status == NOT_CONVERGED:
            found.upper_bound[b] = np.inf
        found.status[b] = status
        write_log(search.log, found.log, b)


TDMA_AND_NOMA = EntryPoint(solve_each, TdmaNomaWork, "the solver of tdma and noma", 20)
