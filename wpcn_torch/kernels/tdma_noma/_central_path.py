"""Follows the central path of the TDMA or NOMA program, and proves an upper bound at each step."""

import numpy as np

from ..inputs._search_log import Search, SearchLog, Stop, log_end
from ..inputs._supply import EnergySupply
from ..interior._least_power import LeastPowerSearch
from ..interior._newton_system import find_step
from ..interior._program import (
    PrimalDual,
    Values,
    begin,
    centre,
    copy_point,
    gap_terms,
    mean_gap,
    measure,
)
from ..interior._step import FIRST_LENGTH, InteriorPoint, longest_steps, next_barrier, take_step
from ..linalg._factorisations import cholesky
from ..linalg._vectors import column_inner, copy, inner, scaled
from ..runtime._compile import kernel
from ..runtime._records import MAX_USERS, ComplexMatrix
from ._capacity import Subsets, worst_subsets
from ._rate_region import Detail, Region, has_energy, has_sets, most_to_spend, slot_of, state
from ._upper_bound import ROUNDING, Hyperplane, find_supporting_hyperplane, upper_bound_on

_GAP = 1e-5  # of `tol`; the gradients need a far better point than the proof does
_BEAM_GAP = 1e-10  # of the power's worth, which beside full batteries is a tiny part of the rate
_LEAST_BARRIER = 2e-14  # of the time's worth; under it, rounding decides the slacks
_PREDICTED = 0.7  # the share of its linear prediction that a slack keeps
_SHORTEN, _LEAST_LENGTH, _MOST_SHORTENINGS = 0.7, 1e-9, 60
_CENTRINGS = 2  # last steps at one barrier: off the path, X is only as good as the gap's root
_CENTRED, _CLOSED = 1.5, 3.0  # times the last barrier: the mean gap, and the proved one, at the end
_JAMMED, _REOPEN = 0.05, 10.0  # after a step this short, the barrier may grow by this factor
_PATIENCE, _ENOUGH = 8, 1 / 3  # steps without a better proof, once one is within this of `tol`
_RETRIES = 3  # from the best point, after rounding has prevented a step
_NEARLY_PROVED = 10.0  # of `tol`: the gap from which users may be muted
_SILENT = 1e-2  # of `tol`: the most that a user who is muted may add to the rate
_CIRCUIT_ONLY = 1.01  # a multiplier this far above what a user's energy earns is its circuit's


class PathSearch:
    """The search of one sample."""

    tol: float
    max_steps: int
    region: Region
    supply: EnergySupply
    circuits: LeastPowerSearch  # beams that cover circuit energy
    circuit_power: float  # what those take; 0 without circuit energy
    method: InteriorPoint
    plane: Hyperplane
    upper_bound: float  # the lowest so far, in nats
    log: SearchLog
    # Scratch
    best: PrimalDual  # the point of the best proof
    subsets: Subsets
    circuit_beams: ComplexMatrix  # in the link's basis
    first_factor: ComplexMatrix  # Cholesky's, of the first X
    trial: Values  # y, a part of the way along the step
    slack_before: Values


@kernel
def _add_circuit_beams(work: PathSearch, room: float) -> None:
    """Make X = room · I / n, plus the beams that cover circuit energy with `room` to spare."""
    link, beams, factor = work.supply.link, work.circuits.beams, work.first_factor
    for i in range(link.rank):
        for b in range(beams.count):
            work.circuit_beams[b, i] = inner(link.basis, i, beams.beam, b, link.antennas)
        for j in range(i + 1):
            entry = column_inner(work.circuit_beams, j, i, beams.count)
            factor[i, j] = scaled(work.circuit_power + room, entry)
        factor[i, i] += room / link.rank
    cholesky(factor, factor, link.rank)
    for i in range(link.rank):
        for j in range(i + 1):
            work.method.program.point.factor[j, i] = factor[i, j]
    measure(work.method.program, link)


@kernel
def _start(work: PathSearch) -> None:
    """Start near the central path, with beams that cover the circuit energy."""
    region, program, link = work.region, work.method.program, work.supply.link
    users, at, point, room = region.users, region.at, program.point, (1 - work.circuit_power) / 4
    begin(program, link, 2 * room)
    if work.circuit_power > 0:
        _add_circuit_beams(work, room)
    for slot in range(region.slots):
        point.y[at.slot + slot] = (region.time / 2 if region.is_fixed else room) / region.slots
    for k in range(users if region.has_peak else 0):
        at_peak = region.peak[k] * point.y[at.slot + slot_of(region, k)]
        most = most_to_spend(region, point.y, k) if has_energy(region, k) else at_peak
        point.y[at.spent + k] = most / 2
    point.y[at.rate] = 0
    state(region, program, point.y, Detail.SLACKS)
    point.y[at.rate] = barrier = region.rate / 2
    state(region, program, point.y, Detail.SLACKS)
    centre(program, link, barrier)
    if work.circuit_power > 0:
        worth = barrier * link.rank / room * work.circuit_power
        point.dual[at.total_power] -= worth
        for k in range(users):
            point.dual[k] = worth * work.circuits.dual[k]
        measure(program, link)
    state(region, program, point.y, Detail.DERIVATIVES)


@kernel
def _prove(work: PathSearch) -> float:
    """Return the current point's upper bound, and keep it if it is the lowest so far."""
    find_supporting_hyperplane(work.plane, work.region, work.method.program)
    upper_bound = upper_bound_on(work.plane, work.region, work.method.program.point.dual)
    work.upper_bound = min(work.upper_bound, upper_bound)
    return upper_bound


@kernel
def _last_barrier(work: PathSearch) -> float:
    """Return the barrier parameter at which the search stops."""
    region, program = work.region, work.method.program
    power_worth = -program.point.dual[region.at.total_power]
    time_worth = program.point.multiplier[region.at.time_row] + power_worth
    barrier = min(_GAP * work.tol * region.rate / gap_terms(program), _BEAM_GAP * power_worth)
    return max(barrier, _LEAST_BARRIER * time_worth)


@kernel
def _mute_idle_users(work: PathSearch, upper_bound: float) -> bool:
    """Near the end of TDMA's sum, mute users who harvest only for their circuit. True if any.

    Such a user's energy and slot vanish together, and rounding would decide their ratio. Under
    a peak power its energy is an unknown of its own, which keeps its digits.
    """
    region, program, point = work.region, work.method.program, work.method.program.point
    is_near = upper_bound - region.rate < _NEARLY_PROVED * work.tol * upper_bound
    if region.has_peak or not (region.is_sum and region.slots > 1 and is_near):
        return False
    at, is_new = region.at, False
    for k in range(region.users):
        pays_only_circuit = (
            point.dual[k] > _CIRCUIT_ONLY * work.plane.by_energy[k] * region.harvest[k]
        )
        gain = region.weight[k] * point.y[at.slot + k] * np.log1p(region.group.snr[k])
        if (
            region.net_circuit[k] > 0
            and pays_only_circuit
            and 0 < gain < _SILENT * work.tol * region.rate
        ):
            region.snr_per_watt[k], is_new = 0, True
            point.y[at.rate] -= gain
            point.multiplier[k] += region.by_energy[k]
            point.multiplier[at.slot_row + k] += region.by_slot[k]
    if is_new:
        state(region, program, point.y, Detail.DERIVATIVES)
    return is_new


@kernel
def _shorten(work: PathSearch, length: float) -> tuple[float, float]:
    """Shorten the step, since the capacities curve away from their linear model.

    R is lowered to keep them slack. Returns a length at which that costs only a part of R's gain,
    and by how much R is lowered.
    """
    region, program, step = work.region, work.method.program, work.method.step
    rate, gap = region.at.rate, mean_gap(program)
    copy(work.slack_before, program.slack, program.constraints)
    for _ in range(_MOST_SHORTENINGS):
        if not length > _LEAST_LENGTH:
            break
        for j in range(program.unknowns):
            work.trial[j] = program.point.y[j] + length * step.y[j]
        state(region, program, work.trial, Detail.SLACKS)
        cutback = 0.0
        for i in range(region.at.capacity_row, program.constraints):
            wanted = _PREDICTED * (work.slack_before[i] + length * step.slack[i])
            cutback = max(cutback, (program.slack[i] - wanted) / program.gradient[i, rate])
        if cutback <= length * max(step.y[rate], 0.0) / 2 + gap:
            return length, cutback
        length *= _SHORTEN
    return 0.0, 0.0


@kernel
def _step(work: PathSearch, barrier: float) -> float:
    """Step toward the central path. Return the length taken, which is 0 if rounding prevents it."""
    method, program = work.method, work.method.program
    if not find_step(method.step, method.system, program, barrier):
        return 0.0
    primal_length, dual_length = longest_steps(method)
    length, cutback = _shorten(work, min(primal_length, dual_length))
    take_step(method, work.supply.link, length, length)
    program.point.y[work.region.at.rate] -= cutback
    state(work.region, program, program.point.y, Detail.DERIVATIVES)
    for i in range(program.constraints):
        if not program.slack[i] > 0:
            return 0.0
    return length


@kernel
def _choose_barrier(work: PathSearch, length: float, last: float, best_gap: float) -> float:
    """Choose the next barrier parameter. After a very short step, raise it to re-centre."""
    barrier = next_barrier(work.method.program, length, last)
    if length < _JAMMED:
        return max(barrier, min(_REOPEN * barrier, best_gap / gap_terms(work.method.program)))
    return barrier


@kernel
def _return_to_best(work: PathSearch) -> None:
    program = work.method.program
    copy_point(program.point, work.best, program)
    measure(program, work.supply.link)
    state(work.region, program, program.point.y, Detail.DERIVATIVES)


@kernel
def _end_on_best(work: PathSearch, stop: Stop, steps: int, best_gap: float) -> Stop:
    _return_to_best(work)
    is_proved = best_gap < work.tol * work.region.rate
    return log_end(work.log, Search.CENTRAL_PATH, Stop.WITHIN_TOL if is_proved else stop, steps)


@kernel
def _follow_path(work: PathSearch) -> Stop:
    """Follow the path until the point is centred at a gap far under `tol`, or gets no further."""
    region, program = work.region, work.method.program
    length, centred_steps, retries, best_gap, best_step = FIRST_LENGTH, 0, 0, np.inf, 0
    for step in range(work.max_steps + 1):
        upper_bound, last = _prove(work), _last_barrier(work)
        is_centred = length == 1 and mean_gap(program) < _CENTRED * last
        centred_steps = centred_steps + 1 if is_centred else 0
        if _mute_idle_users(work, upper_bound):
            centred_steps, best_gap = 0, np.inf
        gap = upper_bound - region.rate
        closed_gap = _CLOSED * last * gap_terms(program) + ROUNDING * upper_bound / 10
        if centred_steps > _CENTRINGS and gap < closed_gap:
            return log_end(work.log, Search.CENTRAL_PATH, Stop.CONVERGED, step)
        if gap < best_gap or step == 0:
            best_gap, best_step = gap, step
            copy_point(work.best, program.point, program)
        is_good_enough = best_gap < _ENOUGH * work.tol * region.rate
        if is_good_enough and step > best_step + _PATIENCE:
            return _end_on_best(work, Stop.WITHIN_TOL, step, best_gap)
        if step == work.max_steps:
            break
        length = _step(work, _choose_barrier(work, length, last, best_gap))
        if length == 0:
            if is_good_enough or retries == _RETRIES:
                return _end_on_best(work, Stop.NO_STEP, step, best_gap)
            _return_to_best(work)  # as from a jam, so that the next step centres it
            retries += 1
    return _end_on_best(work, Stop.MAX_ITERATIONS, work.max_steps, best_gap)


@kernel
def _add_broken_sets(work: PathSearch) -> bool:
    """Add the worst set of each size, if it allows less than the rate. False if none does."""
    region, subsets, known = work.region, work.subsets, work.region.capacities
    time = work.method.program.point.y[region.at.slot]
    worst_subsets(subsets, region.link, region.group.snr, region.weight)
    for size in range(region.users):
        is_broken = time * subsets.level[size] < region.rate * (1 - _GAP * work.tol)
        for capacity in range(known):
            if region.sets[capacity] == subsets.worst[size]:
                is_broken = False
        if is_broken and region.capacities < MAX_USERS:
            region.sets[region.capacities] = subsets.worst[size]
            region.capacities += 1
    return region.capacities > known


@kernel
def find_optimum(work: PathSearch) -> None:
    """Leave the program at its optimum. NOMA's max-min rate starts again with each new set."""
    region = work.region
    region.capacities, work.upper_bound = 1 if region.is_sum else region.slots, np.inf
    if has_sets(region):  # from the set of all users, and those that the starting point breaks
        region.sets[0] = 2**region.users - 1
        _start(work)
        _add_broken_sets(work)
    for _ in range(MAX_USERS):
        _start(work)
        if _follow_path(work) == Stop.MAX_ITERATIONS:
            return
        if not (has_sets(region) and _add_broken_sets(work)):
            return
