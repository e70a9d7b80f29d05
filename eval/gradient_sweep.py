"""Every differentiable output of every method, against central differences.

`python eval/stress.py --gradients` runs it. Each case draws a method, an objective, batteries,
circuits, weights, peak powers, a harvester that saturates, a fixed or free τ and a `tol`, and moves
all the inputs at once.
"""

import itertools
import warnings
from collections import Counter

import torch

import wpcn_torch as wpcn

OUTPUTS = (
    *("rate", "user_rates", "tau", "airtime", "covariance", "beams"),
    *("powers", "budgets", "leftover", "receivers"),
)
LOCAL = ("local-sdma", "local-tdma", "local-noma")
PROBLEMS = (
    *itertools.product(("tdma", "noma", "zf-joint"), ("min", "sum")),
    *itertools.product(("optimal", "zf-separate", "zf-random", "learned"), ("min",)),
    *itertools.product(("sample-average", "alternating"), ("min",)),
    *itertools.product(LOCAL, ("min", "sum")),
)
ITERATIVE = ("optimal", "tdma", "noma", "zf-joint")  # they also take stored energy
TAKE_CURVES = ("optimal", "zf-joint", "zf-separate", "zf-random")
SATURATING = "logistic:1mW,6400,1mW"  # flat to the last digit from 6 mW, which near users get
STORED = (0, 1e-5, 1e-2, 1)  # joules
PEAKS = (0, 0, 1e-6, 1e-5, 1e-4, 1e-2)  # watts
HARDWARE = (
    {"transmitter": "per-antenna"},
    {"transmitter": "analog"},
    {"beacons": 2},
    {"beacons": 2, "harvester": "logistic:3.9mW,1500,2.2mW"},
)
STEP, LOCAL_STEP = 1e-4, 1e-3  # a local search has fewer digits to take differences of
MOST_ERROR = 2e-3
NETWORK_STEP, MOST_NETWORK_ERROR = 1e-3, 5e-2  # the predictor works in single precision
RESTING = 1e-3  # an output that hardly moves is held to this share of its own size instead


def pick(generator, options):
    return options[int(torch.randint(len(options), (), generator=generator))]


def draw_case(generator, method, objective, count):
    """The inputs, each with the networks on its first axis, and the options of `solve`."""

    def about(size, *shape):
        return size * (0.5 + torch.rand(count, *shape, generator=generator, dtype=torch.float64))

    antennas, users = pick(generator, ((6, 4), (6, 4), (4, 2), (8, 6)))
    scenario = wpcn.Scenario(antennas=antennas, users=users, reciprocal=pick(generator, (1, 0)))
    h, g = scenario.draw(count, generator)
    inputs = {"h": h, "power": about(1), "noise": about(1e-8), "efficiency": about(0.5)}
    optional = {
        "g": g,
        "tau": pick(generator, (None, about(0.3))),
        "circuit_energy": pick(generator, (None, about(2e-7, users))),
        "rate_weights": pick(generator, (None, about(1, users))),
    }
    options = {}
    if method in ITERATIVE:
        stored = pick(generator, STORED)
        optional["stored_energy"] = about(stored, users) if stored else None
        peak = pick(generator, PEAKS)
        optional["peak_power"] = about(peak, users) if peak else None
        options["tol"] = pick(generator, (1e-3, 1e-6, 1e-9))
    if method in TAKE_CURVES and objective == "min" and pick(generator, (0, 0, 1)):
        options["hardware"] = {"harvester": SATURATING}
        inputs["power"] = about(pick(generator, (3, 30)))
        del inputs["efficiency"]
    if method in LOCAL:
        optional["stored_energy"] = pick(generator, (None, about(1e-5, users)))
        optional["peak_power"] = pick(generator, (None, None, about(1e-5, users)))
        options = {"tol": 1e-9, "hardware": pick(generator, HARDWARE)}
        if "harvester" in options["hardware"]:
            del inputs["efficiency"]
    if method == "alternating":
        optional |= {"rate_weights": None, "tau": about(0.3)}
        options["tol"] = 1e-9
    return inputs | {name: v for name, v in optional.items() if v is not None}, options


def solve(method, objective, options, h, g=None, tau=None, **fields):
    options = dict(options)
    system = wpcn.System(objective=objective, **fields, **options.pop("hardware", {}))
    return wpcn.solve(h, g, system, method, tau, **options)


def per_network(values):
    return values.reshape(len(values), -1)


def errors(run, inputs, step, generator):
    """By output: each network's error along a random direction, and that of the differences."""

    def noise_like(value):
        return torch.randn(value.shape, dtype=value.dtype, generator=generator)

    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    moves = {name: noise_like(value) * value.abs() for name, value in inputs.items()}
    found = run(**leaves)
    moved = [
        {name: value + turn * step * moves[name] for name, value in inputs.items()}
        for turn in (1, -1, 3, -3)
    ]
    if found.method in LOCAL:  # one batch takes little longer than a quarter of it
        near = run(**{name: torch.stack([each[name] for each in moved]) for name in inputs})
    else:
        near = [run(**each) for each in moved]
    ok = torch.stack([solution.ok for solution in (found, *near)]).all(0)
    for name in OUTPUTS:
        output = getattr(found, name)
        weight = noise_like(output)
        try:
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always")
                gradients = torch.autograd.grad(
                    output, [*leaves.values()], weight, retain_graph=True
                )
        except RuntimeError as error:
            if "gives no gradient" not in str(error):
                raise
            continue
        pairs = zip(gradients, moves.values(), strict=True)
        terms = torch.cat([per_network((by.conj() * move).real) for by, move in pairs], -1)
        here, above, below, far_above, far_below = (
            per_network(getattr(solution, name).detach()) for solution in (found, *near)
        )
        slope = (above - below) / (2 * step)
        # What is left over is often nothing, so it is measured against what there was to spend.
        scale = found.budgets.detach() * found.airtime.detach() if name == "leftover" else here
        size = slope.norm(dim=-1).maximum(RESTING * scale.norm(dim=-1)).clamp(min=1e-12)
        size = size.maximum(terms.norm(dim=-1))  # along one direction they may happen to cancel
        error = (terms.sum(-1) - (per_network(weight).conj() * slope).real.sum(-1)).abs()
        # At a corner of the optimum, the wider and the one-sided differences say something else.
        doubt = ((far_above - far_below) / (6 * step) - slope).norm(dim=-1)
        corner = 9 * (above + below - 2 * here) - (far_above + far_below - 2 * here)
        doubt = doubt.maximum(corner.norm(dim=-1) / (12 * step))
        # A zero that comes with the solver's warning is withheld, and counts as unclear.
        if any("no trustworthy gradient" in str(each.message) for each in warned):
            doubt = doubt.where(terms.any(-1), torch.inf)
        yield name, (error / size)[ok], (doubt / size)[ok]


def sweep(cases, networks, seed=0, problems=PROBLEMS, report=print):
    """How many gradients were "right", were "wrong", or had no smooth differences ("unclear")."""
    generator, counts = torch.Generator().manual_seed(seed), Counter()
    for index, (method, objective) in zip(range(cases), itertools.cycle(problems)):
        count = min(networks, 2) if method == "alternating" else networks
        inputs, options = draw_case(generator, method, objective, count)
        step, most = LOCAL_STEP if method in LOCAL else STEP, MOST_ERROR
        if method == "learned":
            step, most = NETWORK_STEP, MOST_NETWORK_ERROR

        def run(method=method, objective=objective, options=options, **inputs):
            return solve(method, objective, options, **inputs)

        for name, error, doubt in errors(run, inputs, step, generator):
            clear = doubt < most / 3
            wrong = clear & ~(error < most)
            counts.update(right=int((clear & ~wrong).sum()), wrong=int(wrong.sum()))
            counts.update(unclear=int((~clear).sum()))
            if wrong.any():
                report(
                    f"case {index}, {method} ({objective}), {options}, {[*inputs][4:]}: "
                    f"{name} is off by up to {error[wrong].max():.1e} on {int(wrong.sum())}"
                )
    return counts
