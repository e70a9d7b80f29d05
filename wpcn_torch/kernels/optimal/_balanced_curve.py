"""SINR balancing. At the level u, user k needs the SINR γ_k = exp(w_k u) − 1.

The SNRs that just meet those targets form a rising curve q(u). With the coupling F and
η = d ln γ / d ln u, its slope m = d ln q / d ln u solves (I − F) m = η.
"""

import numpy as np

from ..inputs._search_log import Search, SearchLog, Stop, log_end
from ..linalg._factorisations import lu_factor, lu_solve
from ..linalg._vectors import abs2, clamp, dot, greatest, max_norm, real_product, scaled
from ..runtime._compile import kernel
from ..runtime._records import ComplexVector, Matrix, Vector
from ._mmse import Mmse, receive

MAX_STEP = 2.5  # in ln q; Newton's model is not trusted further
MOST_NATS = 600.0  # keeps exp finite
_BALANCING_STEPS = 60
_MOST_FIRST_SNR = 1e8  # far off balance, a stronger user would leave another's SINR to rounding
_LAST_STEP = 1e-5  # convergence is quadratic, so this leaves an error of about 1e-10
_LEAST_NOISE = 1e-14  # of what disturbs a user; less would be rounded away
_SHORT_STEP, _FEW_NATS = 0.1, 1e-3  # under these, a short formula stands for exp and ln
_MOST_PRODUCT = 1e100


class BalancedCurve:
    """The curve near the SNRs of `mmse`: ln q(u) ≈ ln q + correction + slope · ln(u / level)."""

    users: int
    weight: Vector  # w
    mmse: Mmse
    # From `couple`:
    coupling: Matrix  # F_kj = −∂ ln γ_k / ∂ ln q_j: user j's share of what disturbs user k
    interference: Vector  # the sums of its rows
    factors: Matrix  # LU of I − F
    # From `slope_at`:
    level: float
    target: Vector  # γ
    extra: Vector  # η − 1
    excess: Vector  # m − 1, which is tiny at low SNR
    slope: Vector  # m
    # From `linearise`:
    correction: Vector
    # From `differentiate_slope`:
    slope_derivative: Vector  # dm / d ln u
    # Scratch
    inverse_snr: Vector
    slope_per_snr: Vector
    product_row: ComplexVector  # of C diag(m/q) C


@kernel
def grow(step: float) -> float:
    """exp(step), closely enough for a step of Newton's method."""
    return (2 + step) / (2 - step) if abs(step) < _SHORT_STEP else np.exp(step)


@kernel
def _rough_log(ratio: float) -> float:
    """Return ln(ratio), as the inverse of `grow`."""
    return 2 * (ratio - 1) / (ratio + 1) if abs(ratio - 1) < _SHORT_STEP else np.log(ratio)


@kernel
def targets(out: Vector, curve: BalancedCurve, level: float) -> None:
    """The SINRs γ that the users need at `level`."""
    for k in range(curve.users):
        is_same = k > 0 and curve.weight[k] == curve.weight[k - 1]
        out[k] = out[k - 1] if is_same else np.expm1(min(curve.weight[k] * level, MOST_NATS))


@kernel
def level_range(curve: BalancedCurve, sinr: Vector, factor: float) -> tuple[float, float]:
    """The lowest and the highest level that a user reaches with `factor` times its `sinr`."""
    lowest, highest = np.inf, 0.0
    for k in range(curve.users):
        level = np.log1p(factor * sinr[k]) / curve.weight[k]
        lowest, highest = min(lowest, level), max(highest, level)
    return lowest, highest


@kernel
def longest_advance(curve: BalancedCurve) -> float:
    """The longest step in ln u that is trusted."""
    return MAX_STEP / greatest(curve.slope, curve.users)


@kernel
def diagonal_of_balance(curve: BalancedCurve, k: int) -> float:
    """Return entry (k, k) of I − F, kept dominant even where the noise is rounded away."""
    return max(1.0, curve.interference[k] + _LEAST_NOISE)


@kernel
def couple(curve: BalancedCurve) -> None:
    """After `receive`, find F and factorise I − F."""
    users, mmse = curve.users, curve.mmse
    for k in range(users):
        curve.inverse_snr[k] = 1 / mmse.snr[k]
    for k in range(users):
        for j in range(users):
            curve.coupling[k, j] = abs2(mmse.error[k, j]) * mmse.scale[k] * curve.inverse_snr[j]
        curve.coupling[k, k], total = 0, 0.0
        for j in range(users):
            total += curve.coupling[k, j]
            curve.factors[k, j] = -curve.coupling[k, j]
        curve.interference[k] = total
        curve.factors[k, k] = diagonal_of_balance(curve, k)
    lu_factor(curve.factors, users)


@kernel
def slope_at(curve: BalancedCurve, level: float) -> None:
    """After `couple`, solve (I − F)(m − 1) = F 1 + η − 1 with the targets of `level`."""
    curve.level = level
    targets(curve.target, curve, level)
    for k in range(curve.users):
        nats = curve.weight[k] * level
        is_low = nats < _FEW_NATS
        curve.extra[k] = nats * (nats / 12 + 0.5) if is_low else nats + nats / curve.target[k] - 1
        curve.excess[k] = curve.interference[k] + curve.extra[k]
    lu_solve(curve.excess, curve.factors, curve.users)
    for k in range(curve.users):
        curve.slope[k] = curve.excess[k] + 1


@kernel
def slope_at_the_lowest_level(curve: BalancedCurve) -> None:
    """After `receive`, find the slope at the level that every user reaches."""
    couple(curve)
    slope_at(curve, level_range(curve, curve.mmse.sinr, 1.0)[0])


@kernel
def _mean_level(curve: BalancedCurve) -> float:
    """Σ ln(1 + SINR_k) / Σ w_k, with as few logarithms as will not overflow."""
    nats, weight, product = 0.0, 0.0, 0.0  # the last is less 1
    for k in range(curve.users):
        product += curve.mmse.sinr[k] + product * curve.mmse.sinr[k]
        weight += curve.weight[k]
        if product > _MOST_PRODUCT or k == curve.users - 1:
            nats, product = nats + np.log1p(product), 0.0
    return nats / weight


@kernel
def linearise(curve: BalancedCurve) -> None:
    """Linearise the curve near `snr`, which need not lie on it."""
    users, correction, slope = curve.users, curve.correction, curve.slope
    receive(curve.mmse)
    couple(curve)
    slope_at(curve, _mean_level(curve))
    for k in range(users):
        correction[k] = _rough_log(curve.target[k] / curve.mmse.sinr[k])
    lu_solve(correction, curve.factors, users)
    # The shortest step to the curve has no part along it.
    along = dot(slope, correction, users) / dot(slope, slope, users)
    for k in range(users):
        correction[k] -= along * slope[k]
    damping = MAX_STEP / max(MAX_STEP, max_norm(correction, users))
    for k in range(users):
        correction[k] *= damping


@kernel
def _cross_terms(out: Vector, curve: BalancedCurve) -> None:
    """out_k = Σ_{j≠k} Re((C D C)_kj conj(C_kj)) D_jj, for D = diag(m/q)."""
    users, error, weight, row = (
        curve.users,
        curve.mmse.error,
        curve.slope_per_snr,
        curve.product_row,
    )
    for k in range(users):
        weight[k], out[k] = curve.slope[k] / curve.mmse.snr[k], 0
    for k in range(users):
        for j in range(k):
            row[j] = 0
        for i in range(users):
            share = scaled(weight[i], error[k, i])
            for j in range(k):
                row[j] += share * error[i, j]
        for j in range(k):
            cross = real_product(row[j], error[k, j])
            out[k] += cross * weight[j]
            out[j] += cross * weight[k]


@kernel
def differentiate_slope(curve: BalancedCurve) -> None:
    """After `linearise`, solve (I − F) m′ = η′ + F′ m along the curve."""
    users, mmse, derivative = curve.users, curve.mmse, curve.slope_derivative
    _cross_terms(derivative, curve)
    for k in range(users):
        elasticity, nats = curve.extra[k] + 1, curve.weight[k] * curve.level
        own = elasticity * (mmse.sinr[k] - 1) / (mmse.sinr[k] + 1) - curve.slope[k]
        moved = own * (curve.excess[k] - curve.extra[k]) + elasticity * (nats - curve.extra[k])
        for j in range(users):
            moved -= curve.coupling[k, j] * curve.slope[j] * curve.slope[j]
        derivative[k] = moved + 2 * mmse.scale[k] * derivative[k]
    lu_solve(derivative, curve.factors, users)


@kernel
def travel(curve: BalancedCurve, distance: float) -> None:
    """Step onto the curve, and along it by `distance` in the steepest user's ln q."""
    pace = distance / greatest(curve.slope, curve.users)
    for k in range(curve.users):
        curve.mmse.snr[k] *= np.exp(curve.correction[k] + pace * curve.slope[k])


@kernel
def settle(curve: BalancedCurve) -> None:
    """Move to a balanced point nearby."""
    for _ in range(_BALANCING_STEPS):
        linearise(curve)
        travel(curve, 0.0)
        if not max_norm(curve.correction, curve.users) > _LAST_STEP:
            return


@kernel
def balance(curve: BalancedCurve, budgets: Vector, log: SearchLog) -> Stop:
    """Find the SNRs within the positive `budgets` that maximise the level."""
    users, snr = curve.users, curve.mmse.snr
    targets(snr, curve, level_range(curve, budgets, 1.0)[0])
    for k in range(users):
        snr[k] = min(snr[k], _MOST_FIRST_SNR)
    for step in range(1, _BALANCING_STEPS + 1):
        linearise(curve)
        room = np.inf
        for k in range(users):
            room = min(room, (np.log(budgets[k] / snr[k]) - curve.correction[k]) / curve.slope[k])
        distance = room * greatest(curve.slope, users)
        travel(curve, clamp(distance, -MAX_STEP, MAX_STEP))
        size = max_norm(curve.correction, users) + abs(distance)
        if not size > _LAST_STEP:
            stop = Stop.CONVERGED if size <= _LAST_STEP else Stop.NO_STEP
            return log_end(log, Search.BALANCING_SINRS, stop, step)
    return log_end(log, Search.BALANCING_SINRS, Stop.STEP_CAP, _BALANCING_STEPS)


@kernel
def fit_within(curve: BalancedCurve, budgets: Vector) -> int:
    """Scale `snr` until one user meets its budget and none exceeds it. Returns that user."""
    users, snr, tight = curve.users, curve.mmse.snr, 0
    for k in range(users):
        if budgets[k] * snr[tight] < budgets[tight] * snr[k]:
            tight = k
    # A step along the curve spares the users whom interference does not hold back.
    back = (1 - budgets[tight] / snr[tight]) / curve.slope[tight]
    if 0 < back * greatest(curve.slope, users) < 10 * _LAST_STEP:
        for k in range(users):
            snr[k] *= 1 - back * curve.slope[k]
    factor = np.inf
    for k in range(users):
        factor = min(factor, budgets[k] / snr[k])
    for k in range(users):
        snr[k] = min(snr[k] * factor, budgets[k])
    return tight
