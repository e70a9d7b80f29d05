"""Runs the SQP from each starting point of one sample in turn, and keeps the best result."""

from typing import Any, NamedTuple

import numpy as np

from ..inputs._batch import Array, Given
from ..inputs._harvest import harvested
from ..inputs._supply import LN2, read_table
from ..linalg._vectors import copy, fill
from ..optimal._balanced_curve import balance, fit_within
from ..optimal._sample import read_sample
from ..runtime._compile import EntryPoint, kernel
from ..sqp._best import rank_of
from ..sqp._iteration import cannot_catch_up
from ..sqp._search import advance, open_search
from ..sqp._state import Ending, LocalSearch, Settings, Subproblem
from ._beams import form, width
from ._formulation import Formulation, evaluate

_LEAST_TIME = 1e-2  # the scale of t where batteries let it start at 0
_PAYING = 2.0  # times the t that just covers circuit energy: the least that a start takes
_FLOOR = 0.3  # of the SNR that the whole beam would give, up to an SNR of 1
_LEAST_FLOOR = 1e-100
_INSIDE = 1 - 1e-9  # of the budgets, so that a start is feasible
_WORTH_A_SEARCH = 100.0  # times the search's `tol`, which makes it the method's own
_LONGEST = 1e15  # t, at which τ is the last number under 1


class Starts(NamedTuple):
    """R starts for each of B samples."""

    basis: np.ndarray  # (B, N, rank)
    coefficients: np.ndarray  # (B, R, width)
    sends: np.ndarray  # (B, R, K) under the sum, who begins with its whole budget
    tau: np.ndarray  # (B,) a guess
    enough: np.ndarray  # (B,) a rate at which the other starts are not worth trying
    groups: int
    is_sum: bool


class LocalOptima(NamedTuple):
    """The highest maximum of each sample, in SI units. All start as zeros."""

    rate: Array  # (B,)
    has_converged: Array  # (B,)
    beam_coefficients: Array  # (B, width)
    tau: Array  # (B,)
    powers: Array  # (B, K)
    # Where it has converged, what the rate gains:
    by_rate: Array  # (B, K) per unit of each user's rate over its weight; not under the sum
    by_energy: Array  # (B, K) per joule that a user has
    by_received: Array  # (B, K) per watt that it receives


class LocalWork(NamedTuple):
    """Working memory of the entry point `LOCAL_SDMA`."""

    formulation: Any  # an array of one `Formulation`
    search: LocalSearch  # of one problem
    subproblem: Subproblem
    point: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray


@kernel
def _first_time(nlp: Formulation, given: Given, starts: Starts, b: int) -> float:
    """After `form`, return the first t = τ/(1 − τ). A free one covers the circuit energy."""
    supply, tau = nlp.sample.supply, starts.tau[b]
    if supply.is_fixed:
        return given.tau[b] / (1 - given.tau[b])
    time = tau / (1 - tau)
    for k in range(supply.users):
        spare = (
            harvested(supply.curve, k, nlp.beam_coefficients.beams.received[k]) - supply.circuit[k]
        )
        if supply.circuit[k] > time * spare > 0:
            time = _PAYING * supply.circuit[k] / spare
    return min(time, _LONGEST)


@kernel
def _first_snrs(nlp: Formulation, time: float, sends: np.ndarray) -> bool:
    """Set the first SNRs from the beams' energy. Return false if a user is not served."""
    sample, supply, budgets = nlp.sample, nlp.sample.supply, nlp.first_snr
    for k in range(sample.users):
        harvest, net_circuit = (
            harvested(supply.curve, k, nlp.beam_coefficients.beams.received[k]),
            supply.circuit[k],
        )
        budget = _INSIDE * (time * (harvest - net_circuit) - net_circuit) / sample.cost[k]
        if not (budget > 0 or (nlp.is_sum and budget == 0)):
            return False
        budgets[k], nlp.floor[k] = min(budget, sample.most_snr[k]), 0.0
        if nlp.is_sum:
            whole = (time * supply.full_beam[k] - (1 + time) * min(net_circuit, 0.0)) / sample.cost[
                k
            ]
            nlp.floor[k] = max(min(_FLOOR * whole, sample.most_snr[k], 1.0), _LEAST_FLOOR)
            budgets[k] = nlp.floor[k] + (budgets[k] if sends[k] else 0.0)
    if not nlp.is_sum:
        balance(sample.uplink, budgets, sample.log)
        fit_within(sample.uplink, budgets)
        copy(nlp.first_snr, sample.uplink.mmse.snr, sample.users)
    return True


@kernel
def _begin(work: LocalWork, given: Given, starts: Starts, b: int, start: int) -> bool:
    """Place the unknowns and their bounds. False if this start serves nobody."""
    nlp, unknowns = work.formulation[0], work.search.unknowns
    sample, place = nlp.sample, width(nlp.beam_coefficients)
    fill(work.point, 0.0, len(unknowns))
    for i in range(place):
        work.point[i] = starts.coefficients[b, start, i]
    form(nlp.beam_coefficients, sample.supply.link, work.point)
    work.point[place] = time = _first_time(nlp, given, starts, b)
    if not _first_snrs(nlp, time, starts.sends[b, start]):
        return False
    for i, unknown in enumerate(unknowns):
        unknown.trial, unknown.low, unknown.high = work.point[i], -np.inf, np.inf
        unknown.scale = 1 / np.sqrt(place) if i < place else 1.0
    own = unknowns[place]
    own.low, own.high = (time, time) if sample.supply.is_fixed else (0.0, _LONGEST)
    own.scale = time if time > 0 else _LEAST_TIME
    for k in range(sample.users):
        own = unknowns[place + 1 + k]
        own.low = min(np.log(nlp.floor[k] / nlp.first_snr[k]), 0.0)
        own.high = max(np.log((sample.most_snr[k] + nlp.floor[k]) / nlp.first_snr[k]), 0.0)
    nlp.first_rate = 1.0
    evaluate(nlp, work.point, work.values, work.jacobian)
    nlp.first_rate = work.values[0]
    return nlp.first_rate > 0


@kernel
def _run_sqp(work: LocalWork, settings: Settings, most_calls: int, to_beat: float) -> None:
    """Run the SQP until it ends, or until it cannot reach the rate `to_beat`."""
    nlp, search = work.formulation[0], work.search
    open_search(search, settings)
    for _ in range(most_calls):
        for i, unknown in enumerate(search.unknowns):
            work.point[i] = unknown.trial
        evaluate(nlp, work.point, work.values, work.jacobian)
        advance(search, work.subproblem, settings, work.values, work.jacobian)
        if search.progress.ending != Ending.RUNNING.value:
            return
        if cannot_catch_up(search.progress, to_beat * LN2 / nlp.first_rate):
            return


@kernel
def _write_multipliers(work: LocalWork, out: LocalOptima, b: int) -> None:
    """Write the maximum's multipliers: at a kink, the stationary combination of its sides'."""
    nlp, bundle = work.formulation[0], work.search.bundle
    users, supply = nlp.sample.users, nlp.sample.supply
    pieces, bits = len(work.values) - users, nlp.first_rate / LN2
    for k in range(users):
        out.by_rate[b, k] = out.by_energy[b, k] = out.by_received[b, k] = 0.0
    for side, weight in enumerate(bundle.weights):
        if weight > 0:
            evaluate(nlp, bundle.points[side], work.values, work.jacobian)
            per_time = 1 + bundle.points[side, width(nlp.beam_coefficients)]
            for k in range(users):
                multiplier = bits * weight * bundle.multipliers[side, pieces + k]
                out.by_energy[b, k] += multiplier * per_time / (nlp.has[k] * supply.joules[k])
                out.by_received[b, k] += multiplier * nlp.by_received[k] / supply.curve.unit[k]
                out.by_rate[b, k] += weight * bundle.multipliers[side, min(k, pieces - 1)]


@kernel
def _keep_if_higher(work: LocalWork, given: Given, out: LocalOptima, b: int) -> None:
    nlp, progress, sample = work.formulation[0], work.search.progress, work.formulation[0].sample
    rate = progress.best.value * nlp.first_rate / LN2
    has_converged = progress.ending == Ending.CONVERGED.value
    is_higher = rank_of(rate, has_converged) > rank_of(out.rate[b], out.has_converged[b])
    if not (progress.best.is_feasible and is_higher):
        return
    out.rate[b], out.has_converged[b] = rate, has_converged
    if has_converged:
        _write_multipliers(work, out, b)
    for i, unknown in enumerate(work.search.unknowns):
        work.point[i] = unknown.best
    evaluate(nlp, work.point, work.values, work.jacobian)
    place, mmse = width(nlp.beam_coefficients), sample.uplink.mmse
    for i in range(place):
        out.beam_coefficients[b, i] = work.point[i]
    out.tau[b] = work.point[place] / (1 + work.point[place])
    for k in range(sample.users):
        own_snr = work.search.unknowns[place + 1 + k]
        snr = 0.0 if nlp.is_sum and own_snr.best == own_snr.low else mmse.snr[k]
        out.powers[b, k] = snr * given.noise[b] / mmse.link.gain[k]


def search_each(
    work: LocalWork,
    first: int,
    end: int,
    given: Given,
    starts: Starts,
    settings: Settings,
    out: LocalOptima,
) -> None:
    """The highest maximum of each sample from `first` up to `end`."""
    nlp, (_, antennas, rank) = work.formulation[0], starts.basis.shape
    nlp.is_sum, nlp.beam_coefficients.groups, nlp.beam_coefficients.rank = (
        starts.is_sum,
        starts.groups,
        rank,
    )
    nlp.beam_coefficients.beams.count = starts.coefficients.shape[2] // (2 * rank)
    read_table(nlp.sample.supply.curve, given)
    for b in range(first, end):
        read_sample(nlp.sample, given, b)
        for m in range(antennas):
            for i in range(rank):
                nlp.beam_coefficients.basis[i, m] = starts.basis[b, m, i]
        for start in range(starts.coefficients.shape[1]):
            if out.has_converged[b] and out.rate[b] >= starts.enough[b]:
                break
            if _begin(work, given, starts, b, start):
                # Most starts lead to the same maximum, whose last digits need be found only once.
                lead = _WORTH_A_SEARCH * settings.tol * out.has_converged[b]
                _run_sqp(work, settings, given.max_steps, out.rate[b] * (1 + lead))
                _keep_if_higher(work, given, out, b)


LOCAL_SDMA = EntryPoint(search_each, Formulation, "the search of local-sdma", 15)
