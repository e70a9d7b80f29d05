"""Follows the central path of the TDMA or NOMA program, and proves a ceiling at each step."""

import numpy as np

from ._capacity import Subsets, worst_subsets
from ._compile import kernel
from ._interior import (
    Program,
    Values,
    begin,
    centre,
    copy_point,
    find_step,
    longest_step,
    mean_gap,
    measure,
    next_barrier,
    take_step,
)
from ._least_power import Downlink
from ._linalg import cholesky, copy, greatest, inner
from ._problem import Supply
from ._records import MAX_USERS, Vector
from ._region import SLACKS, SLOPES, Region, first_limit, state
from ._top_up import TopUp

_GAP = 1e-5  # of `tol`; the gradients need a far better point than the proof does
_BEAM_GAP = 1e-10  # of the power's worth, which beside full batteries is a tiny part of the rate
_LEAST_BARRIER = 2e-14  # of the time's worth; under it, rounding decides the slacks
_PREDICTED = 0.7  # the share of its linear prediction that a slack keeps
_CENTRINGS = 2  # last steps at one barrier: off the path, X is only as good as the gap's root
_SILENT = 1e-2  # of `tol`: the most that a user who is muted may add to the rate
_JAMMED, _REOPEN = 0.05, 10.0  # after a step this short, the barrier may grow by this factor
_PATIENCE = 8  # steps without a better proof, once there is one
ROUNDING = 1e-10  # relative allowance in the ceiling
MARGIN = 1e-14  # the rounding of an amplitude over a unit channel


class Concave:
    """The work of `solve_each`."""

    region: Region
    supply: Supply
    down: Downlink
    program: Program
    subsets: Subsets
    owed: Vector  # without the margin
    demand: Vector  # the r that pays each circuit
    least: float  # a power that pays them all
    trial: Values
    least_received: Vector
    top_up: TopUp
    level: Vector
    time_per_level: Vector
    snr_per_watt: Vector  # the region has 0 for a silent user
    value: Vector  # of a joule, in the plane of the ceiling
    best: Program  # only the point of the best proof so far
    ceiling: float  # in nats


@kernel
def _start(work: Concave) -> None:
    """Near the centre: a little more than pays the circuits, and a little in every direction."""
    region, program, link, down = work.region, work.program, work.supply.link, work.down
    users, room = region.users, (1 - work.least) / 4
    begin(program, link, 2 * room)
    if work.least > 0:
        for i in range(link.rank):
            for b in range(down.beams.count):
                program.whitener[b, i] = inner(link.basis, i, down.beams.beam, b, link.antennas)
            for j in range(i + 1):
                total = complex(room / link.rank * (i == j))
                for b in range(down.beams.count):
                    total += (
                        (work.least + room)
                        * program.whitener[b, i]
                        * program.whitener[b, j].conjugate()
                    )
                program.trial[i, j] = total
        cholesky(program.trial, link.rank)
        for i in range(link.rank):
            for j in range(i + 1):
                program.factor[j, i] = program.trial[i, j]
        measure(program, link)
    last = users + region.slots + 1
    for slot in range(users + 1, last):
        program.y[slot] = (region.time / 2 if region.is_fixed else room) / region.slots
    state(region, program, program.y, SLACKS)
    program.y[last] = barrier = region.rate / 2
    state(region, program, program.y, SLACKS)
    centre(program, link, barrier)
    if work.least > 0:
        worth = barrier * link.rank / room * work.least
        program.price[users] -= worth
        for k in range(users):
            program.price[k] = worth * down.price[k]
        measure(program, link)
    state(region, program, program.y, SLOPES)


@kernel
def _nats_in_a_slot(worth: float) -> float:
    """The x = ln(1 + SNR) at which more time gives `worth` = x − 1 + exp(−x), or a little less."""
    nats = worth + np.sqrt(2 * worth)
    for _ in range(5):
        missing = np.expm1(-nats)
        nats += (nats + missing - worth) / missing
    return nats * (1 - MARGIN) - MARGIN


@kernel
def touch(work: Concave) -> float:
    """Find a plane above the mixed limits. Sets the `value` of energy, and returns that of time."""
    region, program = work.region, work.program
    if region.is_sum and region.slots > 1:  # from time's price: a silent user has no SNR to read
        time = program.multiplier[2 * region.users]
        for k in range(region.users):
            weight = region.weight[k] * region.mass
            work.value[k] = weight * work.snr_per_watt[k] * np.exp(-_nats_in_a_slot(time / weight))
        return time
    copy(work.value, region.by_energy, region.users)
    rounding = 1e-15 * region.mass * region.rate / program.y[region.users + 1] * (region.slots == 1)
    return greatest(region.by_slot, region.slots) + rounding


@kernel
def _ceiling(work: Concave) -> float:
    """The most that any allocation reaches on that plane. Any multipliers give a valid one."""
    region, program, users = work.region, work.program, work.region.users
    # Z ≻ 0 bounds the top eigenvalue of the priced channels; what exceeds a price is added.
    beam, time, owed, size = -program.price[users], touch(work), 0.0, 0.0
    for k in range(users):
        value = work.value[k]
        if work.owed[k] > 0:
            value = max(value, program.price[k] / region.harvest[k])
        beam += max(value * region.harvest[k] - program.price[k], 0.0)
        owed, size = owed + value * work.owed[k], size + abs(value * work.owed[k])
    worth = beam + region.time * time if region.is_fixed else max(beam, time)
    ceiling = (worth - owed + MARGIN * size) / region.mass
    return ceiling if ceiling > 0 else np.inf


@kernel
def _silence(work: Concave, tol: float) -> bool:
    """Under TDMA's sum, mute who is charged only for its circuit. False if nobody new is.

    Such a user's energy and slot vanish together, and rounding would decide their ratio.
    """
    region, program, users, is_new = work.region, work.program, work.region.users, False
    for k in range(users):
        is_dear = program.price[k] > 1.01 * work.value[k] * region.harvest[k]
        gain = region.weight[k] * program.y[users + 1 + k] * np.log1p(region.group.snr[k])
        if region.owed[k] > 0 and is_dear and 0 < gain < _SILENT * tol * region.rate:
            region.snr_per_watt[k], is_new = 0, True
            program.y[program.unknowns - 1] -= gain
            program.multiplier[k] += region.by_energy[k]
            program.multiplier[users + k] += region.by_slot[k]
    return is_new


@kernel
def _shorten(work: Concave, length: float) -> tuple[float, float]:
    """The limits bend away from their linear model, and R falls back to leave them some slack.

    Returns a length at which that costs only a part of R's gain, and how far R falls back.
    """
    region, program, before = work.region, work.program, work.program.correction
    last = program.unknowns - 1
    gap = mean_gap(program)
    copy(before, program.slack, program.constraints)
    for _ in range(60):
        if not length > 1e-9:
            break
        for j in range(program.unknowns):
            work.trial[j] = program.y[j] + length * program.step[j]
        state(region, program, work.trial, SLACKS)
        cutback = 0.0
        for i in range(first_limit(region), program.constraints):
            wanted = _PREDICTED * (before[i] + length * program.slack_step[i])
            cutback = max(cutback, (program.slack[i] - wanted) / program.gradient[i, last])
        if cutback <= length * max(program.step[last], 0.0) / 2 + gap:
            return length, cutback
        length *= 0.7
    return 0.0, 0.0


@kernel
def _step(work: Concave, barrier: float) -> float:
    """Toward the central path. Returns the length taken, which is 0 if rounding has won."""
    program = work.program
    if not find_step(program, barrier):
        return 0.0
    length, cutback = _shorten(work, min(longest_step(program, True), longest_step(program, False)))
    take_step(program, work.supply.link, length, length)
    program.y[program.unknowns - 1] -= cutback
    state(work.region, program, program.y, SLOPES)
    for i in range(program.constraints):
        length *= program.slack[i] > 0
    return length


@kernel
def _follow_path(work: Concave, tol: float, limit: int) -> bool:
    """Until the gap is far under `tol`, or rounding stops that. False if `limit` cut it short."""
    region, program, length = work.region, work.program, 0.5
    terms, least_unproved, best_step = program.rank + program.constraints, np.inf, 0
    centrings = 0
    for step in range(limit + 1):
        ceiling = _ceiling(work)
        work.ceiling, unproved = min(work.ceiling, ceiling), ceiling - region.rate
        worth = program.multiplier[region.users + region.slots] - program.price[region.users]
        aim = min(_GAP * tol * region.rate / terms, -_BEAM_GAP * program.price[region.users])
        aim = max(aim, _LEAST_BARRIER * worth)
        centrings = (centrings + 1) * (length == 1 and mean_gap(program) < 1.5 * aim)
        if (
            region.is_sum
            and region.slots > 1
            and unproved < 10 * tol * ceiling
            and _silence(work, tol)
        ):
            state(region, program, program.y, SLOPES)
            centrings, unproved, least_unproved = 0, ceiling - region.rate, np.inf
        if centrings > _CENTRINGS and unproved < 3 * aim * terms + ROUNDING * ceiling / 10:
            return True
        if unproved < least_unproved or step == 0:
            least_unproved, best_step = unproved, step
            copy_point(work.best, program)
        if step == limit or (
            step > best_step + _PATIENCE and least_unproved < tol * region.rate / 3
        ):
            break
        barrier = next_barrier(program, length, aim)
        if length < _JAMMED:  # the gap has closed before the prices were right
            barrier = max(barrier, min(_REOPEN * barrier, least_unproved / terms))
        length = _step(work, barrier)
        if length == 0:
            break
    copy_point(program, work.best)
    measure(program, work.supply.link)
    state(region, program, program.y, SLOPES)
    return step < limit or least_unproved < tol * region.rate


@kernel
def _add_broken_sets(work: Concave, tol: float) -> bool:
    """Add the worst set of each size, if it allows less than the rate. False if none does."""
    region, known, time = work.region, work.region.limits, work.program.y[work.region.users + 1]
    worst_subsets(work.subsets, region.link, region.group.snr, region.weight)
    for size in range(region.users):
        is_new = region.limits < MAX_USERS
        for limit in range(known):
            is_new &= region.sets[limit] != work.subsets.worst[size]
        if is_new and time * work.subsets.level[size] < region.rate * (1 - _GAP * tol):
            region.sets[region.limits] = work.subsets.worst[size]
            region.limits += 1
    return region.limits > known


@kernel
def search(work: Concave, tol: float, limit: int) -> None:
    """Leave the program at its optimum. NOMA's least rate starts again with each new limit."""
    region, users = work.region, work.region.users
    region.limits, work.ceiling = 1 if region.is_sum else region.slots, np.inf
    is_growing = region.slots == 1 and not region.is_sum
    if is_growing:  # from the set of all users, and those that the starting point breaks
        region.sets[0] = 2**users - 1
        _start(work)
        _add_broken_sets(work, tol)
    for _ in range(MAX_USERS):
        _start(work)
        if not _follow_path(work, tol, limit):
            return
        if not (is_growing and _add_broken_sets(work, tol)):
            return
