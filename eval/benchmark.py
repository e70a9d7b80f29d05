"""Times `optimal` beside its peers, its own backward pass and the predictor, in one run.

    python eval/benchmark.py [peers] [models] [gradients] [predictor] [scale] [--quick]
    python eval/benchmark.py --against FOLDER    # another checkout, such as the last release

Needs the `bench` extra for Moreau. Run it on an idle machine. Exits with 1 if answers disagree.
"""

import argparse
import importlib.util
import multiprocessing
import os
import platform
import statistics
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from peers import MoreauSdp, PapersWay

import wpcn_torch as wpcn

SYSTEM = wpcn.System()
AGREEMENT = 1e-4
# M, K, our batch, and Moreau's.
SIZES = [(6, 4, 4096, 4096), (16, 8, 1024, 256), (64, 32, 128, 2)]
# M, K, the batch, how many batches, and the rest of the scenario.
AGAINST = [
    (6, 4, 8192, 12, {}),
    (8, 8, 2048, 3, {"rician_factor": 0, "distances": 2}),
    (16, 8, 2048, 6, {}),
    (32, 16, 512, 3, {}),
    (64, 32, 128, 2, {}),
    (128, 64, 32, 2, {}),
    (6, 4, 1, 100, {}),
]


def channels(antennas, users, count, seed=0, **rest):
    scenario = wpcn.Scenario(antennas=antennas, users=users, **rest)
    return scenario.draw(count, torch.Generator().manual_seed(seed))[0]


def race(rounds, **entrants):
    """Each entrant's median time in seconds. They take turns, so a slow spell hits them all."""
    times = {name: [] for name in entrants}
    for _ in range(rounds):
        for name, entrant in entrants.items():
            start = time.perf_counter()
            entrant()
            times[name].append(time.perf_counter() - start)
    return [statistics.median(values) for values in times.values()]


def check(what, theirs, ours):
    error = float(np.abs(np.asarray(theirs) / np.asarray(ours) - 1).max())
    if not error < AGREEMENT:
        sys.exit(f"{what} disagrees with us by {error:.1e}")
    return error


def report(case, ours, theirs, error):
    print(
        f"| {case} | {1e3 * ours:.3g} | {1e3 * theirs:.4g} | {theirs / ours:.2f}x | {error:.0e} |",
        flush=True,
    )


def against_the_paper(rounds, quick):
    h = channels(6, 4, 64 if quick else 4096)
    few, rates = h[: 2 if quick else 32], []
    paper, snr = PapersWay(6, 4), SYSTEM.efficiency * SYSTEM.power / SYSTEM.noise
    paper.rate(few[0].numpy(), few[0].numpy(), snr)  # compiles
    ours = wpcn.solve(h).rate
    layered = wpcn.solve(few, method="alternating").rate  # compiles
    batched, alone, alternating, theirs = race(
        rounds,
        batched=lambda: wpcn.solve(h),
        alone=lambda: [wpcn.solve(one) for one in few],
        alternating=lambda: wpcn.solve(few, method="alternating"),
        theirs=lambda: rates.append([paper.rate(one, one, snr) for one in few.numpy()]),
    )
    error, theirs = check("the paper's way", rates[0], ours[: len(few)]), theirs / len(few)
    report(f"6x4, batch {len(h)}, the paper's way", batched / len(h), theirs, error)
    report("6x4, alone, the paper's way", alone / len(few), theirs, error)
    error = check("the paper's way", rates[0], layered)
    report(
        f"6x4, batch {len(few)}, our `alternating` against it",
        alternating / len(few),
        theirs,
        error,
    )


def against_moreau(rounds, antennas, users, count, their_count):
    h, found = channels(antennas, users, count), []
    best = wpcn.solve(h)
    # The energy that our uplink spends, as a demand on unit channels. Meeting it must take all of
    # P.
    spent = best.powers * best.airtime / (SYSTEM.efficiency * SYSTEM.power * best.tau[:, None])
    demand = spent / h.abs().square().sum(-2)
    peer = MoreauSdp(h[:their_count].numpy(), demand[:their_count].numpy())
    ours, theirs = race(
        rounds, ours=lambda: wpcn.solve(h), theirs=lambda: found.append(peer.least_power())
    )
    error = check("Moreau", found[0], 1.0)
    report(
        f"{antennas}x{users}, batch {count}, one Moreau SDP",
        ours / count,
        theirs / their_count,
        error,
    )


def peers(rounds, quick):
    print("| Case | Ours (ms) | Peer (ms) | Speed-up | Disagreement |")
    print("|---|--:|--:|--:|--:|")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the check decides
        against_the_paper(rounds, quick)
    if importlib.util.find_spec("moreau") is None:
        print("Moreau is not installed, so its rows are missing: pip install '.[bench]'")
        return
    for size in [(6, 4, 64, 64)] if quick else SIZES:
        against_moreau(rounds, *size)


def gradients(rounds, quick):
    print("| Output | 6x4: (forward + backward) / forward | 16x8 |\n|---|--:|--:|")
    batches = [
        channels(m, k, 16 if quick else count).requires_grad_() for m, k, count, *_ in SIZES[:2]
    ]

    def cost(h, field):
        def both():
            output = getattr(wpcn.solve(h), field)
            torch.autograd.grad(output, h, torch.ones_like(output))

        both()
        forward, whole = race(2 * rounds - 1, forward=lambda: wpcn.solve(h.detach()), whole=both)
        return f"{whole / forward:.2f}"

    for field in ("rate", "tau", "covariance", "beams", "powers", "budgets", "receivers"):
        print(f"| {field} | {' | '.join(cost(h, field) for h in batches)} |", flush=True)


def models(rounds, quick):
    print("| 6x4 | Per network (ms) | Over the linear model | Proved |\n|---|--:|--:|--:|")
    h = channels(6, 4, 16 if quick else 4096)
    inputs = 10 ** torch.linspace(-5.5, -2, 15, dtype=torch.float64)
    systems = {
        "linear": SYSTEM,
        "weights 2, 1, 1, 0.5": wpcn.System(rate_weights=[2, 1, 1, 0.5]),
        "logistic (24 mW, 150, 14 mW)": wpcn.System(harvester="logistic:24mW,150,14mW"),
        "logistic (3.9 mW, 1500, 2.2 mW), 5 W": wpcn.System(
            5, harvester="logistic:3.9mW,1500,2.2mW"
        ),
        "a table of 15 points": wpcn.System(
            harvester=wpcn.PiecewiseHarvester(
                inputs, 0.6 * inputs * (inputs / (inputs + 3e-5)) / (1 + 200 * inputs)
            )
        ),
    }
    times = race(
        rounds, **{name: partial(wpcn.solve, h, None, system) for name, system in systems.items()}
    )
    for (name, system), seconds in zip(systems.items(), times, strict=True):
        proved = int(wpcn.solve(h, None, system).ok.sum())
        print(
            f"| {name} | {1e3 * seconds / len(h):.3g} | {seconds / times[0]:.1f}x | "
            f"{proved} of {len(h)} |"
        )


def against(folder):
    """Whole solves by this checkout and by the one in `folder`, in turns, on fresh draws."""
    package = Path(folder) / "wpcn_torch"
    spec = importlib.util.spec_from_file_location(
        "other", package / "__init__.py", submodule_search_locations=[str(package)]
    )
    other = sys.modules["other"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(other)
    print("| Networks | Ours (ms) | Theirs (ms) | Speed-up | Disagreement |\n|---|--:|--:|--:|--:|")
    for antennas, users, count, batches, rest in AGAINST:
        drawn = [channels(antennas, users, count, seed, **rest) for seed in range(batches)]
        error = check("the other checkout", other.solve(drawn[0]).rate, wpcn.solve(drawn[0]).rate)
        times = [
            race(1, ours=partial(wpcn.solve, h), theirs=partial(other.solve, h)) for h in drawn
        ]
        ours, theirs = np.mean(times, 0) / count
        report(
            f"{antennas}x{users}, batch {count}" + ", Rayleigh at 2 m" * bool(rest),
            ours,
            theirs,
            error,
        )


def predictor(rounds, quick):
    print(
        '| Networks | Optimal (ms) | Learned (ms) | Of which the network | Speed-up | Over "v1" |'
    )
    print("|---|--:|--:|--:|--:|--:|")
    model, first = wpcn.Predictor.pretrained(), wpcn.Predictor.pretrained("v1")

    def row(antennas, users, count):
        h = channels(antennas, users, count)
        exact, learned, network, earlier = race(
            2 * rounds - 1,
            exact=lambda: wpcn.solve(h),
            learned=lambda: model.solve(h),
            network=lambda: model(h),
            earlier=lambda: first.solve(h),
        )
        times = " | ".join(f"{1e3 * seconds / count:.3g}" for seconds in (exact, learned, network))
        print(
            f"| {antennas}x{users}, batch {count} | {times} | {exact / learned:.1f}x | "
            f"{learned / earlier:.2f}x |",
            flush=True,
        )

    for size in (
        [(6, 4, 64)] if quick else [(6, 4, 4096), (16, 8, 1024), (32, 12, 1024), (64, 32, 128)]
    ):
        row(*size)


def memory(name):
    """Bytes, from Linux's status of this process."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(name))


def solve_at_scale(antennas, users, count):
    h = channels(antennas, users, count)
    wpcn.solve(h[:1])
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of drawing the channels
    before, start = memory("VmRSS"), time.perf_counter()
    solution = wpcn.solve(h)
    seconds = time.perf_counter() - start
    return seconds, (memory("VmHWM") - before + h.nbytes) / h.nbytes, int(solution.ok.sum())


def scale(rounds, quick):
    if sys.platform != "linux":
        print("The peak memory is read from /proc, so this part needs Linux.")
        return
    print(
        "| Networks | Seconds | Per network (ms) | Peak memory over the channels' size | Proved |"
    )
    print("|---|--:|--:|--:|--:|")
    for antennas, users, count in (
        [(6, 4, 1000)]
        if quick
        else [(6, 4, 100_000), (256, 4, 2000), (1024, 4, 2000), (1024, 64, 16)]
    ):
        # A process of its own, so that it cannot reuse what earlier solves freed.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, extra, proved = pool.apply(solve_at_scale, (antennas, users, count))
        print(
            f"| {count:,} of {antennas}x{users} | {seconds:.1f} | {1e3 * seconds / count:.3g} | "
            f"{extra:.1f} | {proved:,} |",
            flush=True,
        )


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next(
        (line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine()
    )
    threads = torch.get_num_threads()
    return f"{model}, {os.cpu_count()} cores, torch {torch.__version__} with {threads} threads"


def main(words=None):
    parts = {part.__name__: part for part in (peers, models, gradients, predictor, scale)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} (default all)")
    parser.add_argument("--quick", action="store_true", help="tiny batches, to see that it runs")
    parser.add_argument("--against", metavar="FOLDER", help="only race another checkout")
    args = parser.parse_args(words)
    if unknown := set(args.parts) - parts.keys():
        parser.error(f"unknown part {unknown.pop()}")
    print(hardware())
    if args.against:
        against(args.against)
        return
    for name in args.parts or parts:
        print()
        parts[name](1 if args.quick else 3, args.quick)


if __name__ == "__main__":
    main()
