"""A weak Wolfe search on the merit, one trial at a time.

That search lets BFGS converge on kinks: Lewis and Overton, Nonsmooth optimization via quasi-Newton
methods (2013). Where a constraint's own curvature spoils a good step, the line is bent to follow
it, which is the second-order correction of Nocedal and Wright, section 15.6.
"""

import numpy as np

from ..linalg._vectors import clamp, long_dot
from ..runtime._compile import kernel
from ._bfgs import forget, update_bfgs
from ._bundle import keep_trial
from ._iteration import is_free
from ._merit import derivative_of_merit, lagrangian_of, merit_of, move_to_trial, violation_of
from ._probes import forget_curvatures, observe
from ._scales import allowed_violation, size_of, size_of_row
from ._state import LocalSearch, Settings, Subproblem
from ._subproblem import solve_subproblem

_SUFFICIENT, _CURVATURE_CONDITION = 1e-4, 0.9  # c₁ and c₂ of the Wolfe conditions
_EXPANSION = 4.0  # of a step that is too short; one that is too long shrinks by as much
_MOST_TRIALS = 50  # in one bracket
_LARGEST = 1e30  # an unknown that even single precision can hold
_WAY_BACK = 0.3  # of the step: the most that mending a constraint may take, by its tangent there
_DAMPING = 0.2  # Powell's: the least share of the expected s · y that a pair is given


@kernel
def _place_trial(search: LocalSearch, settings: Settings) -> None:
    length = search.progress.line.length
    for unknown in search.unknowns:
        place = unknown.origin + length * (unknown.direction + length * unknown.correction)
        rounding = 4 * settings.rounding * abs(unknown.origin)
        if place <= unknown.low + rounding:
            place = unknown.low
        elif place >= unknown.high - rounding:
            place = unknown.high
        unknown.trial = clamp(place, -_LARGEST, _LARGEST)


@kernel
def open_line(search: LocalSearch, settings: Settings, derivative: float) -> None:
    """Start a line search along `direction`. Without active constraints it may pass a full step."""
    line = search.progress.line
    line.merit, line.derivative, line.trials = search.progress.merit, derivative, 0
    line.low, line.high, line.length, line.longest = 0.0, np.inf, 1.0, np.inf
    for unknown in search.unknowns:
        unknown.correction, pace = 0.0, abs(unknown.direction)
        # Its size alone would make an unknown that comes from afar crawl once it passes through 0.
        unknown.longest_move = max(size_of(unknown), unknown.longest_move / _EXPANSION)
        if pace > 0:
            edge = unknown.high if unknown.direction > 0 else unknown.low
            room = abs(clamp(edge, -_LARGEST, _LARGEST) - unknown.point)
            line.longest = min(line.longest, room / pace)
            line.length = min(line.length, unknown.longest_move / pace)
    has_several_rows = not is_free(search)
    if has_several_rows:
        line.longest = line.length
    line.is_past_the_domain, line.may_correct = False, has_several_rows
    _place_trial(search, settings)


@kernel
def _strays(
    search: LocalSearch,
    work: Subproblem,
    settings: Settings,
    values: np.ndarray,
    jacobian: np.ndarray,
) -> bool:
    """Whether the trial violates a constraint so badly that its penalty cannot be trusted."""
    length = 0.0  # of the move, in sizes
    for i, unknown in enumerate(search.unknowns):
        length = max(length, abs(work.move[i]) / size_of(unknown))
    for j in range(search.progress.pieces, len(search.rows)):
        row = search.rows[j]
        loss = violation_of(row, values[j]) - violation_of(row, row.value)
        if loss > 0 and loss > allowed_violation(search, settings, j, jacobian[j], True):
            steepness, foreseen = 0.0, size_of_row(search, j)
            for i, unknown in enumerate(search.unknowns):
                steepness += abs(jacobian[j, i]) * size_of(unknown)
                foreseen += abs(search.jacobian[j, i] * work.move[i])
            if loss > _WAY_BACK * length * steepness or loss > foreseen > 0:
                return True
    return False


@kernel
def _correct(search: LocalSearch, work: Subproblem, settings: Settings, values: np.ndarray) -> bool:
    """Apply a second-order correction, and place the trial again. False if that is of no use."""
    size, pieces, bent, straight = len(search.unknowns), search.progress.pieces, 0.0, 0.0
    length = search.progress.line.length
    for j, row in enumerate(search.rows):
        error = values[j] - long_dot(search.jacobian[j], work.move, size) - row.value
        work.offset[j] = row.value - row.margin + (error / length**2 if row.value < np.inf else 0.0)
        work.offset[j] = np.inf if row.is_redundant else work.offset[j]
    if not solve_subproblem(
        work, search.unknowns, search.jacobian, search.curvature, pieces, settings.equalities
    ):
        return False
    for i, unknown in enumerate(search.unknowns):
        bent += ((work.step[i] - unknown.direction) / unknown.scale) ** 2
        straight += (unknown.direction / unknown.scale) ** 2
    if not 0 < bent * length**2 < straight:
        return False
    for i, unknown in enumerate(search.unknowns):
        unknown.correction = work.step[i] - unknown.direction
    search.progress.line.may_correct = False
    _place_trial(search, settings)
    return True


@kernel
def _next_length(line: np.record) -> float:
    """Expand or shrink until there is a bracket, and then take its middle."""
    if line.high == np.inf:
        return min(_EXPANSION * line.length, line.longest)
    return (line.low + line.high) / 2 if line.low > 0 else line.high / _EXPANSION


@kernel
def _damped_update(search: LocalSearch, work: Subproblem) -> None:
    """Give BFGS the trial's pair. Too small a y is mixed with the one that H expected."""
    line = search.progress.line
    length, found, expected = min(line.length, 1.0), 0.0, 0.0
    for i, unknown in enumerate(search.unknowns):
        found += work.move[i] * work.change[i]
        expected += work.move[i] * length * unknown.projected_gradient
    if expected < 0 and found <= 0 and line.derivative > search.progress.stopping.negligible:
        # Rounding has made H indefinite, and this pair cannot mend it: the step would only recur.
        forget(search.curvature)
        return
    if found < _DAMPING * expected and expected > 0:
        if line.length == line.longest < 1:
            return  # H is too large already, and would grow until the subproblem has no digits
        share = (1 - _DAMPING) * expected / (expected - found)
        for i, unknown in enumerate(search.unknowns):
            modelled = length * unknown.projected_gradient
            work.change[i] = share * work.change[i] + (1 - share) * modelled
    # A step toward the constraints says little of the curvature along them. Nor does one over a
    # kink, which is what most resets are for.
    may_shrink = is_free(search) and not search.progress.optimising.has_reset
    update_bfgs(search.curvature, work, may_shrink)


@kernel
def _narrow(search: LocalSearch, gain: float, derivative: float) -> bool:
    """Put the trial, with this `gain` and `derivative`, in the bracket. True at the line's end."""
    line, negligible = search.progress.line, search.progress.stopping.negligible
    is_steep = derivative > _CURVATURE_CONDITION * line.derivative
    # Rounding can hide the gain of a short step, but not that it is still ascending.
    if gain >= _SUFFICIENT * line.length * line.derivative or (gain >= -negligible and is_steep):
        line.low = line.length
        if not is_steep or line.is_past_the_domain or line.length >= line.longest:
            return True
    else:
        line.high, line.is_past_the_domain = line.length, False
    line.trials += 1
    is_closed = not (line.high - line.low) * line.derivative > negligible / 10
    return line.trials >= _MOST_TRIALS or (is_closed and not line.is_past_the_domain)


@kernel
def skip_trial(search: LocalSearch, settings: Settings) -> bool:
    """Handle a trial with no finite value: place the next, or return true at the line's end."""
    line = search.progress.line
    line.high, line.is_past_the_domain, line.may_correct = line.length, True, False
    line.trials += 1
    line.length = _next_length(line)
    _place_trial(search, settings)
    return line.trials >= _MOST_TRIALS


@kernel
def judge_trial(
    search: LocalSearch,
    work: Subproblem,
    settings: Settings,
    values: np.ndarray,
    jacobian: np.ndarray,
) -> bool:
    """Take in the trial, and place the next. True at the line's end."""
    progress, line = search.progress, search.progress.line
    is_nearby, negligible = observe(search, work, jacobian), progress.stopping.negligible
    if _strays(search, work, settings, values, jacobian):
        is_corrected = line.may_correct and _correct(search, work, settings, values)
        return not is_corrected and skip_trial(search, settings)
    merit = merit_of(search, values)
    gain = merit - line.merit
    keep_trial(search, work, settings, lagrangian_of(search, values))
    may_correct, line.may_correct = line.may_correct, False
    is_hidden = line.derivative <= negligible and gain >= -negligible  # by rounding
    is_last_digits = is_hidden and may_correct and line.length == 1
    if may_correct and gain < 0 and not is_hidden and _correct(search, work, settings, values):
        return False
    for i, unknown in enumerate(search.unknowns):
        work.normal[i] = unknown.direction + 2 * line.length * unknown.correction
    derivative = derivative_of_merit(search, values, jacobian, work.normal)
    has_ended = _narrow(search, gain, derivative) or is_last_digits
    if merit >= progress.merit or (is_last_digits and progress.pieces < len(values)):
        if not is_nearby:
            forget_curvatures(search)
        move_to_trial(search, values, jacobian)
    if not has_ended:
        line.length = _next_length(line)
        _place_trial(search, settings)
    elif line.low == line.length or not line.is_past_the_domain:
        _damped_update(search, work)  # a line that gains nothing still shows a kink's other side
    return has_ended
