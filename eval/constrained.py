"""Variants, most with constraints, written for a batch; and SLSQP on one problem at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from benchmark import channels
from scipy.optimize import minimize

import wpcn_torch as wpcn

FLOOR = 0.7  # of the max-min rate
NOISE, SINR_FLOOR = 1e-8, 100.0
TOTAL = wpcn.System(objective="sum")


@dataclass
class Variant:
    """`function(x, rows)` gives the value and the slack of those samples."""

    function: Callable
    start: dict
    options: dict = field(default_factory=dict)

    def solve(self, **options):
        return wpcn.maximise(self.whole, self.start, **self.options, **options)

    def calls(self):
        """How many each sample's search takes."""
        running = []
        self.solve(callback=lambda so_far: running.append(so_far.status_names()))
        return 1 + (np.array(running) == "stopped").sum(0)

    def whole(self, x):
        return self.function(x, slice(None))


def unit_power(beams):
    return beams / beams.norm(dim=(-2, -1), keepdim=True)


def tdma_under(x, h, system):
    shares = x["time"].softmax(-1)
    given = {"tau": shares[..., 0], "slots": shares[..., 1:], "beams": unit_power(x["beams"])}
    return wpcn.score(h, None, system, **given, access="tdma")


def downlink(g, beams, split=1.0):
    """Each user's SINR behind its power splitter, and the power at its antenna."""
    gains = (g.mH @ unit_power(beams)).abs().square()
    own, received = gains.diagonal(dim1=-2, dim2=-1), gains.sum(-1)
    return split * own / (split * (received - own) + NOISE), received


def zero_forcing(g):
    beams = torch.linalg.pinv(g.mH)
    return beams / beams.norm(dim=-2, keepdim=True)


def sum_with_floors(count):
    h = channels(6, 4, count)
    fair = wpcn.solve(h, method="tdma")

    def function(x, rows):
        found = tdma_under(x, h[rows], TOTAL)
        return found.rate, (found.user_rates / (FLOOR * fair.rate[rows, None])).log()

    shares = torch.cat([fair.tau[:, None], fair.airtime], -1).log()
    return Variant(function, {"time": shares, "beams": fair.beams + h.sgn() / 20})


def power_splitting(count, as_logarithms=True):
    g = channels(6, 4, count, distance_range=(1, 3))

    def function(x, rows):
        split = x["logits"].sigmoid()
        sinr, received = downlink(g[rows], x["beams"], split)
        slack = (sinr / SINR_FLOOR).log() if as_logarithms else sinr / SINR_FLOOR - 1
        return 1e6 * 0.5 * (1 - split) * received, slack  # in microwatts, for SLSQP's sake

    start = {"beams": g.sgn() if as_logarithms else zero_forcing(g), "logits": 0 * g.real[:, 0]}
    return Variant(function, start, {"least": True})


def least_rate_with_downlink_floors(count):
    h = channels(6, 4, count, distance_range=(1, 3))

    def function(x, rows):
        sinr = downlink(h[rows], x["beams"])[0]
        return tdma_under(x, h[rows], wpcn.System()).user_rates, (sinr / 10).log()

    start = {"time": torch.zeros(count, 5, dtype=torch.float64), "beams": zero_forcing(h)}
    return Variant(function, start, {"least": True})


def variants(count):
    return {
        "TDMA's sum with floors": sum_with_floors(count),
        "Power splitting, slacks as logarithms": power_splitting(count),
        "The same, slacks as ratios": power_splitting(count, False),
        "TDMA's max-min rate with SINR floors": least_rate_with_downlink_floors(count),
    }


def by_slsqp(function, start, low=None, high=None, equalities=0):
    """The point at which SLSQP ends, whether it claims success, and its calls.

    `function` maps a real vector to the value and the slacks, of which the last are `equalities`.
    One call gives both, and their Jacobian is taken only where SLSQP asks for it.
    """
    last, calls = {}, []

    def rows(x):
        if not np.array_equal(last.get("x"), x):
            leaf = torch.tensor(x, requires_grad=True)
            value, slack = function(leaf)
            last.update(x=x.copy(), leaf=leaf, rows=torch.cat([-value[None], slack]), slopes=None)
            calls.append(None)
        return last["rows"].detach().numpy()

    def slopes(x):
        seeds = torch.eye(len(rows(x)), dtype=torch.float64)
        if last["slopes"] is None:
            found = torch.autograd.grad(last["rows"], last["leaf"], seeds, is_grads_batched=True)
            last["slopes"] = found[0].numpy()
        return last["slopes"]

    def part(span):
        return {"fun": lambda x: rows(x)[span], "jac": lambda x: slopes(x)[span].copy()}

    first_equality = len(rows(start.numpy())) - equalities
    spans = {"ineq": slice(1, first_equality), "eq": slice(first_equality, None)}
    found = minimize(
        x0=start.numpy(),
        **part(0),
        method="SLSQP",
        bounds=None if low is None else [*zip(low.tolist(), high.tolist(), strict=True)],
        constraints=[{"type": kind, **part(span)} for kind, span in spans.items()],
        options={"ftol": 1e-9, "maxiter": 1000},
    )
    return torch.tensor(found.x), found.success, len(calls)


def variant_by_slsqp(variant, row):
    """The feasible value that SLSQP reaches, or else 0, and its calls. It gets an epigraph."""
    parts = {name: tensor[row] for name, tensor in variant.start.items()}
    flat = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in parts.values()]
    is_least = variant.options.get("least", False)

    def shaped(x):
        pieces = x[: len(x) - is_least].split([t.numel() for t in flat])
        pieces = [piece.reshape(t.shape) for piece, t in zip(pieces, flat, strict=True)]
        return {
            name: torch.complex(piece[..., 0], piece[..., 1]) if like.is_complex() else piece
            for (name, like), piece in zip(parts.items(), pieces, strict=True)
        }

    def function(x):
        value, slack = variant.function(shaped(x), row)
        return (x[-1], torch.cat([value - x[-1], slack])) if is_least else (value, slack)

    level = [variant.function(parts, row)[0].amin()[None]] if is_least else []
    try:
        x, _, calls = by_slsqp(function, torch.cat([*(t.flatten() for t in flat), *level]))
    except ValueError:  # a step so long that τ rounds to 0 or 1
        return 0.0, np.inf
    value, slack = variant.function(shaped(x), row)
    return float(value.amin()) if slack.min() > -1e-6 else 0.0, calls


def reflecting_surface(count, elements):
    """An RIS's phases, with no constraint."""
    into = channels(6, elements, count, 1, distances=3)
    out, direct = channels(elements, 4, count, 2, distances=1), channels(6, 4, count, distances=4)

    def function(x, rows):
        h = wpcn.surface_channel(direct[rows], into[rows], out[rows], x["phases"])
        return wpcn.solve(h).rate

    turns = torch.rand(count, elements, generator=torch.Generator().manual_seed(0))
    return Variant(function, {"phases": 2 * torch.pi * turns.double()})


def star_surface(count, elements=24):
    """A STAR-RIS whose two sides are coupled: two equalities for each element."""
    into = channels(4, elements, count, 1, distances=3)
    out, direct = channels(elements, 4, count, 2, distances=1), channels(4, 4, count, distances=8)
    is_behind = torch.tensor([0, 0, 1, 1])

    def function(x, rows):
        sides = x["sides"]  # (..., elements, 2): reflected and transmitted
        h = direct[rows] + into[rows] @ (sides[..., is_behind] * out[rows])
        coupling = (sides[..., 0] * sides[..., 1].conj()).real
        return wpcn.solve(h).rate, {"energy": sides.abs().square().sum(-1) - 1, "phase": coupling}

    generator = torch.Generator().manual_seed(0)
    phases = torch.randn(count, elements, 1, dtype=torch.complex128, generator=generator).sgn()
    start = {"sides": phases * torch.tensor([1, 1j]) / 2**0.5}
    return Variant(function, start, {"equalities": ("energy", "phase")})
