"""The rate's gradient in closed form, from a method's multipliers, by the envelope theorem."""

from collections.abc import Collection

import torch
from torch import Tensor

from ...model._physics import abs2, received_power
from ...model._problem import Problem
from ...support._arrays import adjoint, quickly
from ._method import Outcome


def _through_amplitudes(g: Tensor, beams: Tensor, dual: Tensor) -> Tensor:
    """The gradient in g of Σ price_k ‖g_kᴴV‖²."""
    return beams @ ((adjoint(beams) @ g) * (2 * dual)[:, None])


def _by_downlink(problem: Problem, outcome: Outcome, names: Collection[str]) -> dict[str, Tensor]:
    """The gradients in g, the power and given beams, through what the users receive."""
    assert outcome.gradients is not None
    beams, dual = outcome.allocation.beams, outcome.gradients.by_received
    if dual is None:
        slope = problem.harvester.slope(quickly(received_power, problem.g, beams))
        dual = outcome.gradients.by_energy * outcome.allocation.tau[:, None] * slope
    found = {"g": quickly(_through_amplitudes, problem.g, beams, dual)}
    if "power" in names or "beams" in names:
        received = quickly(received_power, problem.g, beams)
        found["power"] = (dual * received).sum(-1) / problem.power
    if problem.beams is not None and "beams" in names:  # they are scaled to the power limit
        pull = problem.g @ (dual[..., None] * (problem.g.mH @ problem.beams))
        scale = 2 * problem.power / abs2(problem.beams).sum((-2, -1))
        pull = pull - found["power"][:, None, None] * problem.beams
        found["beams"] = pull * scale[:, None, None]
    return found


def _by_curve(problem: Problem, outcome: Outcome, worth: Tensor) -> dict[str, Tensor]:
    """The gradients in the harvester's parameters, if a watt from it is `worth` so much."""
    received = received_power(problem.g, outcome.allocation.beams)
    leaves = {
        name: value.detach().requires_grad_() for name, value in vars(problem.harvester).items()
    }
    with torch.enable_grad():
        harvested = type(problem.harvester)(**leaves)(received)
    return dict(zip(leaves, torch.autograd.grad(harvested, [*leaves.values()], worth), strict=True))


def rate_gradients(problem: Problem, outcome: Outcome, names: Collection[str]) -> dict[str, Tensor]:
    """Each sample's gradient of its own rate, in the problem's tensors of these `names`."""
    assert outcome.gradients is not None and outcome.scored is not None
    value, tau = outcome.gradients.by_energy, outcome.allocation.tau
    found = {
        "h": outcome.gradients.by_h,
        "weights": outcome.gradients.by_weight,
        "stored_energy": value,
    }
    found["peak_power"] = outcome.gradients.by_peak
    if any(name in names for name in ("g", "power", "beams")) or problem.g is problem.h:
        found |= _by_downlink(problem, outcome, names)
    if problem.g is problem.h:
        found["h"] = found["h"] + found["g"]
    if "circuit_energy" in names:
        found["circuit_energy"] = -value
    if "noise" in names or "tau" in names:
        # Only p/σ² matters, and the rate is homogeneous in the energies and the uplink's time.
        sending = (value * outcome.scored.sent).sum(-1)
        harvested = problem.harvester(received_power(problem.g, outcome.allocation.beams))
        capped = (
            0 if problem.peak_power is None else (found["peak_power"] * problem.peak_power).sum(-1)
        )
        found["noise"] = -(sending + capped) / problem.noise
        found["tau"] = (value * harvested).sum(-1) - (outcome.scored.rate - sending) / (1 - tau)
    if any(name in names for name in vars(problem.harvester)):
        found |= _by_curve(problem, outcome, value * tau[:, None])
    if missing := sorted(set(names) - found.keys()):
        raise RuntimeError(
            f"the rate has no gradient in {', '.join(missing)}; detach() makes it a constant"
        )
    return {name: found[name] for name in names}


def rate_surrogate(problem: Problem, outcome: Outcome) -> Tensor:
    """`(B,)` The rate, carrying that gradient to whatever the problem's tensors come from."""
    assert outcome.scored is not None
    moving = {name: value for name, value in problem.tensors().items() if value.requires_grad}
    rate = outcome.scored.rate
    for name, slope in rate_gradients(problem.map(Tensor.detach), outcome, moving).items():
        moved = (slope.conj() * (moving[name] - moving[name].detach())).real
        rate = rate + moved.reshape(len(rate), -1).sum(-1)
    return rate
