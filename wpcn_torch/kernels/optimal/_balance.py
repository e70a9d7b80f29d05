"""The uplink alone: the best powers and receivers for a given τ and given beams."""

import numpy as np

from ..inputs._batch import (
    ENERGY_SHORTFALL,
    NOT_CONVERGED,
    OK,
    SOLVER_FAILED,
    ZERO_CHANNEL,
    BatchOutputs,
    Given,
)
from ..inputs._links import BeamSet, normalise_beams
from ..inputs._search_log import Stop, write_log
from ..inputs._supply import read_table
from ..runtime._compile import EntryPoint, kernel
from ..runtime._records import Vector
from ._balanced_curve import balance, fit_within, slope_at_the_lowest_level
from ._mmse import receive
from ._sample import (
    Sample,
    UplinkGradient,
    charge_one_user,
    find_budgets,
    read_sample,
    write_allocation,
    write_gradient,
)


class BalancingWork:
    """Working memory of the entry point `UPLINK`."""

    sample: Sample
    beams: BeamSet
    budgets: Vector
    gradient: UplinkGradient


@kernel
def _balance_one(
    work: BalancingWork, given: Given, beams: np.ndarray, found: BatchOutputs, b: int
) -> int:
    sample, uplink, tau = work.sample, work.sample.uplink, given.tau[b]
    if not read_sample(sample, given, b):
        return ZERO_CHANNEL
    antennas, work.beams.count = beams.shape
    for m in range(antennas):
        for column in range(work.beams.count):
            work.beams.beam[column, m] = beams[m, column]
    power = normalise_beams(work.beams, sample.supply.link)
    if not power + tau < np.inf:
        return SOLVER_FAILED
    if not find_budgets(work.budgets, sample, work.beams, tau):
        return ENERGY_SHORTFALL
    stop = balance(uplink, work.budgets, sample.log)
    tight = fit_within(uplink, work.budgets)
    receive(uplink.mmse)
    found.tau[b] = tau
    write_allocation(sample, work.beams, given, found, b)
    if len(found.gradients.by_h):
        slope_at_the_lowest_level(uplink)
        charge_one_user(work.gradient, uplink, tight, tau)
        if work.budgets[tight] == sample.most_snr[tight]:
            work.gradient.peak_multiplier[tight] = work.gradient.snr_multiplier[tight]
        write_gradient(work.gradient, uplink, found, b)
    return OK if stop == Stop.CONVERGED else NOT_CONVERGED


def balance_each(
    work: np.ndarray, first: int, end: int, given: Given, found: BatchOutputs, beams: np.ndarray
) -> None:
    """Scale `beams` `(B, N, L)` to the total power, and balance the SINRs."""
    read_table(work[0].sample.supply.curve, given)
    for b in range(first, end):
        found.status[b] = _balance_one(work[0], given, beams[b], found, b)
        write_log(work[0].sample.log, found.log, b)


UPLINK = EntryPoint(balance_each, BalancingWork, "the solver of the uplink under given beams", 5)
