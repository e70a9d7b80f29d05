"""Hands a chunk of samples to a kernel on the CPU, and brings its answers back."""

import logging
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...kernels.inputs._batch import LINEAR, LOGISTIC, TABLE, BatchOutputs, Given, RateGradient
from ...kernels.inputs._search_log import Search, Stop
from ...kernels.runtime._compile import EntryPoint
from ...kernels.runtime._threads import run_over
from ...model._access import Allocation
from ...model._curves import Linear, Logistic, Piecewise
from ...model._problem import Problem
from ...support._arrays import as_array
from ._method import Method, Outcome

_KINDS = {Linear: LINEAR, Logistic: LOGISTIC, Piecewise: TABLE}
_NO_VALUES, _NO_ROWS = np.zeros(0), np.zeros((0, 0))
_NO_GRADIENT = RateGradient(np.zeros((0, 0, 0), complex), *[_NO_ROWS] * 4)
_NO_LOG = np.zeros((0, 0, 0), np.int64)
_LOGGER = logging.getLogger("wpcn_torch")


def as_tensors(arrays: Iterable[np.ndarray], problem: Problem) -> list[Tensor]:
    """Convert a kernel's arrays to tensors on the problem's device."""
    tensors = [*map(torch.from_numpy, arrays)]
    return tensors if problem.h.is_cpu else [tensor.to(problem.h.device) for tensor in tensors]


def as_given(problem: Problem, tol: float, max_steps: int) -> Given:
    """Convert the problem to the NumPy arrays that a kernel reads."""
    h = as_array(problem.h)
    curve = [*map(as_array, vars(problem.harvester).values()), _NO_ROWS, _NO_ROWS]
    return Given(
        h,
        h if problem.g is problem.h else as_array(problem.g),
        as_array(problem.power),
        as_array(problem.noise),
        as_array(problem.net_circuit()),
        _NO_ROWS if problem.weights is None else as_array(problem.weights),
        _NO_ROWS if problem.peak_power is None else as_array(problem.peak_power),
        _NO_VALUES if problem.tau is None else as_array(problem.tau),
        _KINDS[type(problem.harvester)],
        (curve[0], curve[1], curve[2]),
        problem.precision == torch.float32,
        float(tol),
        min(max_steps, 2**31),
    )


def seconds_for(antennas: int, users: int) -> float:
    """Estimate the seconds that `optimal` takes for one sample of this size."""
    return users * users * (5e-7 + 1e-8 * users + 4e-9 * antennas)


def _log(name: str, log: np.ndarray) -> None:
    """Log how the searches ended. The record's `networks` counts samples, and its `steps` steps."""
    networks: Counter[tuple[str, str]] = Counter()
    steps: Counter[tuple[str, str]] = Counter()
    for search in Search:
        stops, taken = log[:, search].T
        for stop in np.unique(stops[stops != Stop.NONE]):
            key = search.name.lower(), Stop(stop).name.lower()
            networks[key], steps[key] = int((stops == stop).sum()), int(taken[stops == stop].sum())
    text = "; ".join(f"{key[0]}: {count} {key[1]}" for key, count in networks.items())
    _LOGGER.debug("%s: %s", name, text, extra={"networks": networks, "steps": steps})


class Compiled(Method):
    """A method whose search is a kernel, which also gives the gradient of the rate."""

    max_iterations = 100
    # Whether the kernel gives `by_received`, as it must at a curve's corner.
    gives_received_gradient = False
    sees_zero_channels = True
    balances = True

    def takes_curves(self, antennas: int) -> bool:
        """Whether it is exact under a non-linear harvester, with so many transmit `antennas`."""
        return True

    def effort(self, problem: Problem) -> float:
        """Estimate this method's time as a multiple of that of `optimal`."""
        return 1.0

    def search_tol(self, problem: Problem) -> float:
        """The gap that the kernel is asked for."""
        return self.tol

    def chunk_size(self, problem: Problem) -> int:
        return max(torch.get_num_threads(), super().chunk_size(problem))

    def _room_for_answers(self, problem: Problem) -> BatchOutputs:
        count, antennas, users = problem.h.shape
        gradients, log = _NO_GRADIENT, _NO_LOG
        if problem.is_tracked:
            gradients = RateGradient(
                np.zeros((count, antennas, users), complex), *np.zeros((4, count, users))
            )
        # By its own level, so that DEBUG on the root logger does not fill a training run's log.
        if _LOGGER.level == logging.DEBUG:
            log = np.zeros((count, len(Search), 2), np.int64)
        return BatchOutputs(
            np.zeros(count, np.int64),
            np.zeros(count),
            np.zeros(count),
            np.zeros((count, problem.g.shape[1], self.beam_columns(problem)), complex),
            np.zeros((count, users)),
            np.zeros((count, antennas, users), complex),
            gradients,
            log,
        )

    def run_kernel(self, problem: Problem, entry: EntryPoint, *rest: Any) -> Outcome:
        """Run `entry`, which takes the `rest` after its usual arguments."""
        (count, antennas, users), found = problem.h.shape, self._room_for_answers(problem)
        seconds = self.effort(problem) * seconds_for(antennas + problem.g.shape[1], users)
        run_over(
            entry,
            (as_given(problem, self.search_tol(problem), self.max_iterations), found, *rest),
            count,
            seconds,
            torch.get_num_threads(),
        )
        if len(found.log):
            _log(self.name, found.log)
        status, upper_bound, tau, beams, powers, receivers = as_tensors(found[:6], problem)
        gradients = (
            RateGradient(*as_tensors(found.gradients, problem)) if problem.is_tracked else None
        )
        if gradients is not None and not self.gives_received_gradient:
            gradients = gradients._replace(by_received=None)
        return Outcome(
            Allocation(tau, beams, powers, receivers), status, upper_bound, gradients=gradients
        )
