"""Every differentiable output of every method and layer, against central differences.

    python eval/gradient_sweep.py [--samples 2000] [--seed 0] [--only optimal uplink-sdma]

Each method meets every set of up to three of the fields that it supports: circuit energy, weights,
batteries, peak powers, a curved harvester, a beacon of few antennas, a limited transmitter and a
fixed τ. Their sizes span decades within a batch, so that rare active sets occur. All the inputs are
moved at once. Exits with 1 if any gradient is wrong.
"""

import argparse
import itertools
import sys
import time
import warnings
from collections import Counter
from functools import cache, partial

import torch

import wpcn_torch as wpcn

OUTPUTS = (
    *("rate", "user_rates", "tau", "airtime", "covariance", "beams"),
    *("powers", "budgets", "leftover", "receivers"),
)
BASIC = ("circuit", "weights", "curve", "beacon", "tau")
EXACT = (*BASIC, "stored", "peak")
EVERY = (*EXACT, "transmitter")
ITERATIVE = ("optimal", "tdma", "noma", "zf-joint")
LOCAL = ("local-sdma", "local-tdma", "local-noma")
UPLINKS = ("uplink-sdma", "uplink-tdma", "uplink-noma")  # `UplinkLayer`; "downlink" is its own
BOTH = ("min", "sum")
# By method and objective: the fields that it supports.
PROBLEMS = {
    **dict.fromkeys([("optimal", "min"), *itertools.product(ITERATIVE[1:], BOTH)], EXACT),
    **{(name, "min"): BASIC for name in ("zf-separate", "zf-random", "sample-average")},
    ("learned", "min"): (*BASIC, "transmitter"),
    **{(name, "min"): ("circuit", "beacon", "tau") for name in ("alternating", "downlink")},
    **dict.fromkeys([("uplink-sdma", "min"), *itertools.product(UPLINKS[1:], BOTH)], EVERY),
    **dict.fromkeys(itertools.product(LOCAL, BOTH), EVERY),
}
MOST_FIELDS = 3
# These take milliseconds a sample, so they get a part of the samples, and 2 at least.
SLOWER = {"alternating": 100, "downlink": 20} | dict(zip(LOCAL, (50, 250, 250), strict=True))
SATURATING = "logistic:1mW,6400,1mW"  # flat to the last digit from 6 mW, which near users get
GENTLE = "logistic:3.9mW,1500,2.2mW"
TABLE = wpcn.PiecewiseHarvester([2e-6, 5e-5, 2e-4, 1e-3, 3e-3], [0, 2e-5, 1.2e-4, 5e-4, 7e-4])
TRANSMITTERS = ({"transmitter": "per-antenna"}, {"transmitter": "analog"}, {"beacons": 2})
STEP, LOCAL_STEP = 1e-4, 1e-3  # a local search has fewer digits to take differences of
MOST_ERROR = 2e-3
NETWORK_STEP = 1e-6  # a sample has many kinks
RESTING = 1e-3  # an output that hardly moves is held to this share of its own size instead


def pick(generator, options):
    return options[int(torch.randint(len(options), (), generator=generator))]


def field_sets(problem, generator):
    """Every set of up to three of its fields, in a random order."""
    sizes = range(MOST_FIELDS + 1)
    sets = [each for size in sizes for each in itertools.combinations(PROBLEMS[problem], size)]
    return [sets[place] for place in torch.randperm(len(sets), generator=generator)]


def draw_channels(generator, method, objective, fields, count):
    antennas, users = pick(generator, ((6, 4), (6, 4), (4, 2), (8, 6), (2, 4), (3, 6)))
    if method.startswith("zf-") or method == "learned":
        antennas = max(antennas, users)
    emitters = pick(generator, (1, 1, 2, antennas)) if "beacon" in fields else None
    is_concave = method in ("tdma", "noma") or (method, objective) == ("zf-joint", "sum")
    if "curve" in fields and is_concave:  # only then are they exact under a curve
        emitters = 1
    if "transmitter" in fields and (emitters or antennas) % 2:
        emitters = (emitters or antennas) + 1
    scenario = wpcn.Scenario(antennas=antennas, users=users, beacon_antennas=emitters)
    return scenario.draw(count, generator)


def draw_case(generator, method, objective, fields, count):
    """The inputs, each with the samples on its first axis, and the options of `solve`."""

    def between(low, high, *shape):
        shares = torch.rand(count, *shape, generator=generator, dtype=torch.float64)
        return low * (high / low) ** shares

    def per_user(low, high):
        return between(low, high, 1) * between(0.5, 1.5, users)

    def matrix(*shape):
        return torch.randn(count, *shape, generator=generator, dtype=torch.complex128)

    h, g = draw_channels(generator, method, objective, fields, count)
    users, emitters = h.shape[-1], (h if g is None else g).shape[1]
    inputs = {"h": h, "power": between(0.5, 1.5), "noise": between(5e-9, 2e-8)}
    inputs |= {} if g is None else {"g": g}
    drawn = {
        "circuit": ("circuit_energy", per_user(1e-7, 1e-5) * emitters / 6),
        "weights": ("rate_weights", between(1, 8, users)),
        "stored": ("stored_energy", per_user(1e-6, 1e-2) * (between(1, 10, users) > 1.5)),
        "peak": ("peak_power", per_user(1e-6, 1e-2)),
        "tau": ("tau", between(0.15, 0.7)),
    }
    inputs |= dict(drawn[name] for name in fields if name in drawn)
    options = {"hardware": dict(pick(generator, TRANSMITTERS)) if "transmitter" in fields else {}}
    if "curve" in fields:
        curves = (GENTLE,) if method in (*LOCAL, "learned") else (GENTLE, SATURATING, TABLE)
        options["hardware"]["harvester"] = pick(generator, curves)
        inputs["power"] = between(1, 30)
    else:
        inputs["efficiency"] = between(0.3, 0.8)
    if method in (*ITERATIVE, *LOCAL, "alternating"):
        options["tol"] = pick(generator, (1e-3, 1e-6, 1e-9)) if method in ITERATIVE else 1e-9
    if method == "downlink":
        inputs |= {"receivers": h + 0.1 * h.abs() * matrix(*h.shape[1:]), "tau": drawn["tau"][1]}
    if method in UPLINKS:
        is_analog = options["hardware"].get("transmitter") == "analog"
        inputs["beams"] = matrix(emitters, 1 if is_analog else pick(generator, (1, 2, users))) / 3
        options["as_covariance"] = not is_analog and pick(generator, (False, True))
        options["full_power"] = pick(generator, (False, True))
    return inputs, options


def solve(method, objective, options, h, g=None, tau=None, beams=None, receivers=None, **fields):
    options = dict(options)
    system = wpcn.System(objective=objective, **fields, **options.pop("hardware"))
    if method == "learned":  # in double precision, so that its differences have digits
        name = "per-antenna" if system.beacons > 1 else system.transmitter.replace("digital", "v2")
        return wpcn.Predictor.pretrained(name).double().solve(h, g, system, tau)
    if method == "downlink":
        return wpcn.DownlinkLayer(system)(h, g, receivers=receivers, tau=tau)
    if method in UPLINKS:
        sent = (
            {"covariance": beams @ beams.mH} if options.pop("as_covariance") else {"beams": beams}
        )
        layer = wpcn.UplinkLayer(system, access=method.removeprefix("uplink-"), **options)
        return layer(h, g, tau=tau, **sent)
    return wpcn.SolverLayer(system, method, **options)(h, g, tau)


def per_sample(values):
    return values.reshape(len(values), -1)


def noise_like(value, generator):
    return torch.randn(value.shape, dtype=value.dtype, generator=generator)


def directional_derivatives(found, leaves, moves, generator):
    """By output: a random weight on it, the terms `(B, n)` of our derivative, and if we warned."""
    derivatives = {}
    for name in OUTPUTS:
        output = getattr(found, name)
        weight = noise_like(output, generator)
        try:
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                gradients = torch.autograd.grad(
                    output, [*leaves.values()], weight, retain_graph=True, materialize_grads=True
                )
        except RuntimeError as error:
            if "gives no gradient" not in str(error):
                raise
            continue
        pairs = zip(gradients, moves.values(), strict=True)
        terms = torch.cat([per_sample((by.conj() * move).real) for by, move in pairs], -1)
        is_warned = any("no trustworthy gradient" in str(each.message) for each in said)
        derivatives[name] = per_sample(weight), terms, is_warned
    return derivatives


def solutions_along(run, inputs, moves, step):
    """At the inputs, and 1, −1, 3 and −3 steps from them. One batch is quicker than five."""
    turns = (0, 1, -1, 3, -3)
    moved = [{n: v + turn * step * moves[n] for n, v in inputs.items()} for turn in turns]
    if run.args[0] in LOCAL:
        return run(**{name: torch.stack([each[name] for each in moved]) for name in inputs})
    return [run(**each) for each in moved]


def judge(name, weight, terms, solutions, step):
    """`(B,)` The derivative's relative error beside the differences, and theirs."""
    here, above, below, far_above, far_below = (per_sample(getattr(s, name)) for s in solutions)
    slope = (above - below) / (2 * step)
    # τ and what is left over are often nothing, so they are measured against what there was.
    whole = {"tau": torch.ones_like(here), "leftover": solutions[0].budgets * solutions[0].airtime}
    size = slope.norm(dim=-1).maximum(RESTING * whole.get(name, here).norm(dim=-1)).clamp(min=1e-12)
    size = size.maximum(terms.norm(dim=-1))  # along one direction they may happen to cancel
    error = (terms.sum(-1) - (weight.conj() * slope).real.sum(-1)).abs()
    # At a corner of the optimum, the wider and the one-sided differences say something else.
    doubt = ((far_above - far_below) / (6 * step) - slope).norm(dim=-1)
    corner = 9 * (above + below - 2 * here) - (far_above + far_below - 2 * here)
    doubt = doubt.maximum(corner.norm(dim=-1) / (12 * step))
    is_ok = torch.stack([solution.ok for solution in solutions]).all(0)
    return error / size, (doubt / size).where(is_ok, torch.inf)


def verdicts(problem, inputs, options, generator):
    """By output: the samples `(B,)` that are "right", "wrong", "left out" or "unclear"; and errors.

    A left out gradient is zero with a warning. An unclear one has no smooth differences. A gradient
    may be that of what is returned, or, at a loose `tol`, that of the exact optimum.
    """
    method, run = problem[0], partial(solve, *problem, options)
    step = LOCAL_STEP if method in LOCAL else NETWORK_STEP if method == "learned" else STEP
    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    moves = {name: noise_like(value, generator) * value.abs() for name, value in inputs.items()}
    found = run(**leaves)
    runs = [run]
    if options.get("tol", 0) > 1e-9:
        runs.append(partial(solve, *problem, options | {"tol": 1e-9}))
    references = [cache(partial(solutions_along, each, inputs, moves, step)) for each in runs]
    derivatives = directional_derivatives(found, leaves, moves, generator)
    for name, (weight, terms, is_warned) in derivatives.items():
        is_right, is_open = torch.zeros_like(found.ok), found.ok
        least_error = torch.full_like(found.rate, torch.inf)  # beside the nearer reference
        for reference in references:
            if is_open.any():
                error, doubt = judge(name, weight, terms, reference(), step)
                least_error = least_error.fmin(error)
                is_open = is_open & (doubt < MOST_ERROR / 3)
                is_right = is_right | (is_open & (error < MOST_ERROR))
                is_open = is_open & ~is_right
        is_withheld = is_open & is_warned & ~terms.any(-1)
        kinds = {"right": is_right, "wrong": is_open & ~is_withheld, "withheld": is_withheld}
        yield name, kinds | {"unclear": found.ok & ~is_right & ~is_open}, least_error


def check_case(generator, problem, fields, samples, report):
    """Count the `verdicts` on one batch."""
    counts, faults = Counter(), []
    count = max(2, samples // SLOWER.get(problem[0], 1))
    inputs, options = draw_case(generator, *problem, fields, count)
    for name, kinds, error in verdicts(problem, inputs, options, generator):
        counts.update({kind: int(marks.sum()) for kind, marks in kinds.items()})
        if (wrong := kinds["wrong"]).any():
            faults.append(f"{name} on {int(wrong.sum())} by up to {error[wrong].max():.1e}")
    if faults:
        shown = " ".join(str(options).split()).replace(" ".join(str(TABLE).split()), "TABLE")
        report(f"{problem}, {fields}, {tuple(inputs['h'].shape)}, {shown}: {'; '.join(faults)}")
    return counts


def cases_of(problems, seed):
    """Each problem in turn, with its next set of fields and a generator for that case alone."""
    generator = torch.Generator().manual_seed(seed)
    sets = {problem: field_sets(problem, generator) for problem in PROBLEMS}
    for turn in range(max(map(len, sets.values()))):
        for problem in PROBLEMS:
            own_seed = int(torch.randint(2**62, (), generator=generator))
            if problem in problems and turn < len(sets[problem]):
                yield torch.Generator().manual_seed(own_seed), problem, sets[problem][turn]


def sweep(cases, samples, seed=0, problems=PROBLEMS, report=print):
    """The counts of `check_case` over the first `cases`, or over all if that is `None`."""
    counts = Counter()
    for case in itertools.islice(cases_of(problems, seed), cases):
        counts.update(check_case(*case, samples, report))
    return counts


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=2000, help="for each set of fields")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="these methods and layers")
    args, total = parser.parse_args(words), Counter()
    for problem in PROBLEMS:
        if args.only is None or problem[0] in args.only:
            start, counts = time.perf_counter(), sweep(None, args.samples, args.seed, [problem])
            print(f"{problem} in {time.perf_counter() - start:.0f} s: {dict(counts)}", flush=True)
            total.update(counts)
    print(f"In all: {dict(total)}")
    return int(total["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
