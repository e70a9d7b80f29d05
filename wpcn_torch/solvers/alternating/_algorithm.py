"""The paper's Algorithm 1, and the search over τ around it, for a batch of B samples.

Numbers in brackets are the paper's equations, and a), b) and c) are the steps of its algorithm.
"""

import math

import torch
from torch import Tensor

from ...model._physics import throughput
from ._downlink_step import downlink_step
from ._iterates import BestIterate
from ._scaling import ScaledProblem
from ._start import Start
from ._tau_search import TauSearch
from ._uplink_step import uplink_step


def algorithm_1(
    problem: ScaledProblem, beams: Tensor, tol: float, max_iterations: int
) -> BestIterate:
    """Maximise the least SINR at a fixed τ, from the energy beams V `(B, n, n)`.

    By Theorem 1 the least SINR is 1 / max_k ρ(A_k(W, V)), so this is problem (16). By Theorem 2
    the alternation reaches its global optimum.
    """
    # a) Start from feasible beams V, and the best receivers W for them.
    best = BestIterate.first(beams, uplink_step(problem, beams), max_iterations)
    rows = torch.arange(len(beams), device=beams.device)  # the samples that are still improving

    for iteration in range(1, max_iterations + 1):  # b1)
        active, previous = problem[rows], best.uplink[rows]

        # b2) Downlink (17): the best V for the fixed W, by the convex program of Proposition 1.
        beams, multipliers = downlink_step(active, previous)

        # b3) Uplink (18): the best W for the fixed V, with the powers that balance the SINRs.
        uplink = uplink_step(active, beams)

        # b4) How far ρ has fallen. It is relative, so that `tol` holds in any units.
        progress = previous.spectral_radius / uplink.spectral_radius - 1
        best.record(iteration, rows, beams, uplink, multipliers, progress)

        # c) A sample stops once ρ no longer falls.
        rows = rows[progress > tol]
        if not len(rows):
            break

    best.converged[rows] = False
    return best


def best_tau(
    problem: ScaledProblem, start: Start, tol: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """Solve (12): maximise the rate (1 − τ) log2(1 + γ(τ)), where Algorithm 1 gives the SINR γ(τ).

    Return the best τ `(B,)`, and the most rate `(B,)` that may be hidden at a value of τ where
    Algorithm 1 did not converge.
    """
    search = TauSearch(problem, start, tol)
    # Near the optimum an iteration about squares the error, so a trial may stop one sooner.
    trial_tol = math.sqrt(tol)
    while (trial := search.next_trial()) is not None:
        found = algorithm_1(trial.problem, trial.beams, trial_tol, max_iterations)
        search.record(trial, throughput(found.uplink.sinr, 1 - trial.tau), found)
    return search.best_tau(), search.hidden_rate()
