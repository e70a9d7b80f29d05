"""SDMA as a nonlinear program for `sqp/`, in the units of `inputs/_supply.py`.

After the beams' coefficients, the unknowns are t = τ/(1 − τ), and for each user the logarithm of
its SNR q plus a floor, over its value at the start. The floor lets a user fall silent under the
sum.

    pieces   each ln(1 + SINR_k) / (w_k (1 + t)), or their weighted sum, over the starting rate
    slacks   ln(what user k has / what it spends), both per unit of the uplink's time
"""

import numpy as np

from ..inputs._harvest import harvest_slope, harvested
from ..linalg._vectors import abs2, fill
from ..optimal._mmse import receive
from ..optimal._sample import Sample
from ..runtime._compile import kernel
from ..runtime._records import Vector
from ._beams import BeamCoefficients, form, width, write_gradient

MARGIN = 1e-12  # what a slack may be short by; it is taken off first, so circuit energy is covered
SILENT = 1e-12  # of the floor: the least SNR, which keeps the receivers defined


class Formulation:
    """One start of one sample, as a nonlinear program."""

    sample: Sample
    beam_coefficients: BeamCoefficients
    is_sum: bool
    floor: Vector
    first_snr: Vector  # with the floor
    first_rate: float
    # From `evaluate`:
    has: Vector  # each user's energy, with the floor's
    by_received: Vector  # each slack's gradient in what its user receives


@kernel
def _add_rate(
    nlp: Formulation, k: int, factor: float, row: int, values: np.ndarray, jacobian: np.ndarray
) -> None:
    """Add `factor` ln(1 + SINR_k) to a row, with its gradients in the SNRs."""
    mmse, first = nlp.sample.uplink.mmse, width(nlp.beam_coefficients) + 1
    values[row] += factor * np.log1p(mmse.sinr[k])
    by_log_sinr = factor * mmse.sinr[k] / (1 + mmse.sinr[k])
    for j in range(mmse.users):
        by_log_snr = 1.0 if j == k else -abs2(mmse.error[k, j]) * mmse.scale[k] / mmse.snr[j]
        jacobian[row, first + j] += by_log_sinr * by_log_snr * (1 + nlp.floor[j] / mmse.snr[j])


@kernel
def _state_energy(
    nlp: Formulation, k: int, time: float, row: int, values: np.ndarray, jacobian: np.ndarray
) -> None:
    sample, supply, place = nlp.sample, nlp.sample.supply, width(nlp.beam_coefficients)
    received, cost = nlp.beam_coefficients.beams.received[k], sample.cost[k]
    net_circuit, stored = max(supply.circuit[k], 0.0), max(-supply.circuit[k], 0.0)
    harvest, sent = harvested(supply.curve, k, received), cost * sample.uplink.mmse.snr[k]
    nlp.has[k] = has = time * harvest + (1 + time) * stored + cost * nlp.floor[k]
    spends = sent + (1 + time) * net_circuit + cost * nlp.floor[k]
    # The least SNR is no real need, so it must not make a user without energy infeasible.
    values[row] = np.log(has / spends) + (
        2 * SILENT if nlp.is_sum and net_circuit == 0 else -MARGIN
    )
    nlp.by_received[k] = time * harvest_slope(supply.curve, k, received) / has
    write_gradient(jacobian[row], nlp.beam_coefficients, supply.link, k, nlp.by_received[k])
    jacobian[row, place] = (harvest + stored) / has - net_circuit / spends
    jacobian[row, place + 1 + k] = -(sent + cost * nlp.floor[k]) / spends


@kernel
def evaluate(nlp: Formulation, point: np.ndarray, values: np.ndarray, jacobian: np.ndarray) -> None:
    """Compute the objective's pieces, the constraints and their Jacobian at `point`."""
    sample, mmse, place = nlp.sample, nlp.sample.uplink.mmse, width(nlp.beam_coefficients)
    users, time = sample.users, point[place]
    pieces = len(values) - users
    form(nlp.beam_coefficients, sample.supply.link, point)
    for k in range(users):
        snr = nlp.first_snr[k] * np.exp(point[place + 1 + k]) - nlp.floor[k]
        mmse.snr[k] = max(snr, SILENT * nlp.floor[k])
    receive(mmse)
    for row in range(len(values)):
        values[row] = 0.0
        fill(jacobian[row], 0.0, len(point))
    share = 1 / ((1 + time) * nlp.first_rate)
    for k in range(users):
        if nlp.is_sum:
            _add_rate(nlp, k, share * sample.uplink.weight[k], 0, values, jacobian)
        else:
            _add_rate(nlp, k, share / sample.uplink.weight[k], k, values, jacobian)
        _state_energy(nlp, k, time, pieces + k, values, jacobian)
    for row in range(pieces):
        jacobian[row, place] = -values[row] / (1 + time)
