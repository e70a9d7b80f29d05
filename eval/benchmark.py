"""Times the solvers beside their peers, their backward passes and the predictor, in one run.

    python eval/benchmark.py [calls peers baselines models peaks schemes gradients predictor ...]
    python eval/benchmark.py --against FOLDER    # another checkout, such as the last release

Needs the `bench` extra for Moreau. Run it on an idle machine. Exits with 1 if answers disagree.
"""

import argparse
import importlib.util
import multiprocessing
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import torch
from peers import MoreauSdp, NomaProgram, PapersWay, TdmaProgram

import wpcn_torch as wpcn

SYSTEM = wpcn.System()
AGREEMENT = 1e-4
HAS_MOREAU = importlib.util.find_spec("moreau") is not None
LOGISTIC = "logistic:24mW,150,14mW"
POINTS = 10 ** torch.linspace(-5.5, -2, 15, dtype=torch.float64)
TABLE = {
    "kind": "piecewise",
    "inputs": POINTS,
    "outputs": 0.6 * POINTS**2 / (POINTS + 3e-5) / (1 + 200 * POINTS),
}
SCHEMES = [("tdma", "min"), ("noma", "min"), ("tdma", "sum"), ("noma", "sum")]
# M, K, the batch, how many batches, what is timed, and the arguments of `call_on`.
AGAINST = [
    (6, 4, 1, 400, "solve", {}),
    (6, 4, 32, 100, "solve and backward", {}),
    (6, 4, 1, 100, "solve", {"method": "noma"}),
    (6, 4, 1024, 12, "solve", {}),
    *((6, 4, 1024, 2, "solve", {"method": m, "objective": o}) for m, o in SCHEMES),
    (6, 4, 1024, 2, "solve", {"method": "zf-joint", "objective": "sum"}),
    (6, 4, 32, 100, "solve and backward", {"harvester": LOGISTIC}),
    (6, 4, 256, 30, "solve and backward", {}),
    (6, 4, 8192, 2, "solve", {}),
    (6, 4, 4096, 3, "solve", {"harvester": LOGISTIC}),
    (6, 4, 1024, 6, "solve", {"harvester": TABLE}),
    (16, 8, 1024, 4, "solve", {}),
    (64, 32, 64, 3, "solve", {}),
    (128, 64, 16, 2, "solve", {}),
    (6, 4, 32, 100, "UplinkLayer and backward", {}),
    (6, 4, 4096, 2, "solve and backward", {"output": "covariance"}),
    (16, 8, 1024, 2, "solve and backward", {"output": "receivers"}),
    (6, 4, 4096, 2, "solve", {"method": "learned"}),
    (64, 32, 128, 1, "solve", {"method": "learned"}),
    (6, 4, 64, 1, "solve", {"method": "alternating"}),
    (6, 4, 64, 1, "solve and backward", {"method": "alternating"}),
    (6, 4, 64, 1, "DownlinkLayer and backward", {"output": "covariance"}),
    (16, 8, 8, 1, "solve", {"method": "alternating"}),
    (16, 8, 8, 1, "solve and backward", {"method": "alternating"}),
    (16, 8, 4, 1, "DownlinkLayer and backward", {"output": "covariance"}),
]


def channels(antennas, users, count, seed=0, **rest):
    scenario = wpcn.Scenario(antennas=antennas, users=users, **rest)
    return scenario.draw(count, torch.Generator().manual_seed(seed))[0]


def compile_all(checkout=None):
    """So that no figure is that of an uncompiled solver."""
    words = [sys.executable, "-m", "wpcn_torch", "compile"]
    subprocess.run(words, cwd=checkout, check=True, stdout=subprocess.DEVNULL)


def race(rounds, **functions):
    """Each method's median time in seconds. They take turns, so a slow spell hits them all."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - start)
    return [statistics.median(values) for values in times.values()]


def timed(function, *arguments):
    """What it returns, and its seconds."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def check(what, theirs, ours):
    error = float(np.abs(np.asarray(theirs) / np.asarray(ours) - 1).max())
    if not error < AGREEMENT:
        sys.exit(f"{what} disagrees with us by {error:.1e}")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    row(*cells)
    print("|---|" + "--:|" * (len(cells) - 1))


def ms(seconds):
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:#.3g}"


def call_on(batches, what="solve", method="optimal", output="rate", **fields):
    """A function that runs on each of the `batches` in turn, and returns the last one's rates."""
    system = wpcn.System(**fields)
    uplink, downlink = wpcn.UplinkLayer(system), wpcn.DownlinkLayer(system)

    def call():
        for h in batches:
            h = h.detach().requires_grad_("backward" in what)
            if "Uplink" in what:
                found = uplink(h, beams=h.detach(), tau=0.5)
            elif "Downlink" in what:
                zero_forcing = torch.linalg.pinv(h.detach()).mH
                found = downlink(h, receivers=zero_forcing, tau=0.5)
            else:
                found = wpcn.solve(h, None, system, method)
            if h.requires_grad:
                getattr(found, output).sum().real.backward()
        return found.rate.detach()

    return call


def by_moreau(h):
    """One SDP for the energy that our uplink spends. Meeting that must take all of the power."""
    best = wpcn.solve(h)
    spent = best.powers * best.airtime / (SYSTEM.efficiency * SYSTEM.power * best.tau[:, None])
    peer = MoreauSdp(h.numpy(), (spent / h.abs().square().sum(-2)).numpy())
    return lambda: check("Moreau", peer.least_power(), 1.0)


def by_cvxpy(peer, h, ours):
    snr = SYSTEM.efficiency * SYSTEM.power / SYSTEM.noise
    peer.rate(h[0].numpy(), h[0].numpy(), snr)  # compiles
    return lambda: check("CVXPY", [peer.rate(one, one, snr) for one in h.numpy()], ours)


def calls(rounds, quick):
    heading(
        "6x4, batch",
        "Solve (ms)",
        "With the rate's gradient",
        "One SDP in Moreau",
        "The paper's way",
    )
    few = channels(6, 4, 2 if quick else 32)
    (each,) = race(rounds, paper=by_cvxpy(PapersWay(6, 4), few, wpcn.solve(few).rate))
    for size in (1, 8) if quick else (1, 8, 32, 256, 1024, 4096, 8192):
        count = 2 if quick else max(4, 400 // size, 4096 // max(size, 32))
        batches = [channels(6, 4, size, seed) for seed in range(count)]
        both = call_on(batches, what="solve and backward")
        both()
        times = [seconds / count for seconds in race(rounds, solve=call_on(batches), both=both)]
        moreau = ms(*race(rounds, moreau=by_moreau(batches[0]))) if HAS_MOREAU else "not installed"
        row(f"{size:,}", *map(ms, times), moreau, ms(each / len(few) * size))


def peers(rounds, quick):
    heading("Case", "Ours, a sample (ms)", "Peer (ms)", "Speed-up")
    for antennas, users, count in [(6, 4, 2)] if quick else [(6, 4, 64), (16, 8, 16)]:
        few = channels(antennas, users, count)
        alternating = call_on([few], method="alternating")
        plain = by_cvxpy(PapersWay(antennas, users), few, alternating())
        ours, theirs = race(rounds, ours=alternating, theirs=plain)
        row(
            f"`alternating` at {antennas}x{users}, and the paper's way",
            ms(ours / count),
            ms(theirs / count),
            f"{theirs / ours:.1f}",
        )
    for antennas, users, count, their_count in [(16, 8, 1024, 256), (64, 32, 128, 2)] * (
        HAS_MOREAU and not quick
    ):
        h = channels(antennas, users, count)
        ours, theirs = race(rounds, ours=call_on([h]), theirs=by_moreau(h[:their_count]))
        ours, theirs = ours / count, theirs / their_count
        row(
            f"{count:,} of {antennas}x{users}, and one SDP in Moreau",
            ms(ours),
            ms(theirs),
            f"{theirs / ours:,.0f}",
        )


def schemes(rounds, quick):
    heading("1,024 of 6x4", "Ours, a sample (ms)", "CVXPY (ms)", "Speed-up")
    h, few = channels(6, 4, 8 if quick else 1024), 1 if quick else 8
    for method, objective in SCHEMES:
        solve = call_on([h], method=method, objective=objective)
        peer = (TdmaProgram if method == "tdma" else NomaProgram)(6, 4, objective)
        ours, theirs = race(rounds, ours=solve, theirs=by_cvxpy(peer, h[:few], solve()[:few]))
        row(
            f"`{method}`, {objective}",
            ms(ours / len(h)),
            ms(theirs / few),
            f"{theirs / few * len(h) / ours:,.0f}",
        )


def gradients(rounds, quick):
    heading("Output", "4,096 of 6x4", "1,024 of 16x8")
    sizes = (6, 4, 4096), (16, 8, 1024)
    batches = [channels(m, k, 16 if quick else count).requires_grad_() for m, k, count in sizes]

    def cost(h, field):
        def both():
            output = getattr(wpcn.solve(h), field)
            torch.autograd.grad(output, h, torch.ones_like(output))

        both()
        forward, whole = race(2 * rounds - 1, forward=lambda: wpcn.solve(h.detach()), whole=both)
        return f"{whole / forward:.2f}"

    for field in ("tau", "covariance", "beams", "powers", "receivers"):
        row(f"`{field}`", *(cost(h, field) for h in batches))


def models(rounds, quick):
    heading("4,096 of 6x4", "Time over the paper's model's", "Proved")
    h = channels(6, 4, 16 if quick else 4096)
    systems = {
        "weights 2, 1, 1, 0.5": wpcn.System(rate_weights=[2, 1, 1, 0.5]),
        "10 µJ stored": wpcn.System(stored_energy=1e-5),
        "logistic (24 mW, 150, 14 mW)": wpcn.System(harvester=LOGISTIC),
        "logistic (3.9 mW, 1500, 2.2 mW), 5 W": wpcn.System(
            5, harvester="logistic:3.9mW,1500,2.2mW"
        ),
        "a table of 15 points": wpcn.System(harvester=TABLE),
    }
    for name, system in systems.items():
        linear, own = race(
            2 * rounds - 1, linear=call_on([h]), own=partial(wpcn.solve, h, None, system)
        )
        row(name, f"{own / linear:.1f}", f"{int(wpcn.solve(h, None, system).ok.sum()):,}")


def peaks(rounds, quick):
    watts = 1e-6, 1e-5, 1e-4
    heading("Time with a peak power over that without", *(f"{1e6 * w:.0f} µW" for w in watts))
    for method, objective in [("optimal", "min"), *SCHEMES]:
        h = [channels(6, 4, 16 if quick else 4096 if method == "optimal" else 512)]
        call = partial(call_on, h, method=method, objective=objective)
        functions = {str(w): call(peak_power=w) for w in (None, *watts)}
        free, *capped = race(2 * rounds + 1, **functions)
        row(f"`{method}`, {objective}", *(f"{seconds / free:.2f}" for seconds in capped))


def baselines(rounds, quick):
    names = "optimal", "zf-separate", "zf-random"
    heading("Time over that of `zf-joint`, 6x4", *(f"`{name}`" for name in names))
    for size, count in ((1, 2),) if quick else ((1, 100), (32, 40), (4096, 1)):
        batches = [channels(6, 4, size, seed) for seed in range(count)]
        functions = {name: call_on(batches, method=name) for name in ("zf-joint", *names)}
        joint, *others = race(4 * rounds - 1, **functions)
        row(f"A batch of {size:,}", *(f"{seconds / joint:.2f}" for seconds in others))


def time_case(antennas, users, size, count, what, options):
    """The seconds that a call takes, over many different batches, and the last one's rates."""
    drawn = [channels(antennas, users, size, seed) for seed in range(count)]
    call_on(drawn[:1], what, **options)()
    call, begun = call_on(drawn, what, **options), time.perf_counter()
    rates = call()
    return (time.perf_counter() - begun) / count, rates.numpy()


@contextmanager
def both_checkouts(folder):
    """A process for this checkout, and one for that in `folder`."""
    compile_all(folder)
    spawn = multiprocessing.get_context("spawn")
    with spawn.Pool(1) as ours:
        sys.path.insert(0, str(Path(folder).resolve()))  # which the next process inherits
        with spawn.Pool(1) as theirs:
            yield ours, theirs


def against(folder, rounds=9):
    """Calls by this checkout and by the one in `folder`, in turns."""
    heading("A call", "Ours (ms)", "Theirs (ms)", "Speed-up")
    with both_checkouts(folder) as sides:
        for case in AGAINST:
            turns = [[side.apply(time_case, case) for side in sides] for _ in range(rounds)]
            check("the other checkout", turns[0][1][1], turns[0][0][1])
            times = np.array([[seconds for seconds, _ in turn] for turn in turns])
            antennas, users, size, _, what, options = case
            words = ["table" if each is TABLE else each for each in options.values()]
            row(
                ", ".join([what, f"{size:,} of {antennas}x{users}", *words]),
                *map(ms, np.median(times, 0)),
                f"{np.median(times[:, 1] / times[:, 0]):.2f}",
            )


def predictor(rounds, quick):
    heading("Samples", "Time of `learned` over `optimal`'s")
    for antennas, users, count in (
        [(6, 4, 64)] if quick else [(6, 4, 4096), (16, 8, 1024), (64, 32, 128)]
    ):
        h = [channels(antennas, users, count)]
        exact, learned = race(
            2 * rounds - 1, exact=call_on(h), learned=call_on(h, method="learned")
        )
        row(f"{count:,} of {antennas}x{users}", f"{learned / exact:.1f}")


def start(rounds, quick):
    heading("A new process", "Nothing compiled (s)", "All compiled (s)", "Ratio")
    solve = "import wpcn_torch as w; w.solve(w.paper_channel(), method={!r})".format
    search = (
        "import wpcn_torch as w; h = w.paper_channel(); w.maximise(lambda x: w.score(h, "
        "tau=x[0].sigmoid(), beams=100 * h, spend=x[1:].sigmoid()).user_rates, "
        "0 * h.real[1:, 0], least=True)"
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(channel_file := Path(folder) / "h.npy", wpcn.paper_channel().numpy())
        jobs = {f"`{name}`": ["-c", solve(name)] for name in ("optimal", "tdma", "noma")}
        jobs["`wpcn solve`"] = ["-m", "wpcn_torch", "solve", channel_file]
        jobs["`maximise` over 5 unknowns"] = ["-c", search]

        def run(words, cache):
            environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder) / cache)}
            subprocess.run(
                [sys.executable, *words], env=environment, check=True, capture_output=True
            )

        _, compiling = timed(run, ["-m", "wpcn_torch", "compile"], "full")
        for name, words in jobs.items():
            cold, warm = race(
                rounds, cold=partial(run, words, "empty"), warm=partial(run, words, "full")
            )
            row(name, f"{cold:.1f}", f"{warm:.1f}", f"{cold / warm:.2f}")
    print(f"`wpcn compile` takes {compiling:.0f} s")


def memory(name):
    """Bytes, from Linux's status of this process."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(name))


def solve_at_scale(antennas, users, count):
    warnings.filterwarnings("ignore", "a downlink power gain")  # of 1,024 antennas at a metre
    h = channels(antennas, users, count)
    wpcn.solve(h[:1])
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of drawing the channels
    before = memory("VmRSS")
    solution = wpcn.solve(h)
    return (memory("VmHWM") - before + h.nbytes) / h.nbytes, int(solution.ok.sum())


def scale(rounds, quick):
    if sys.platform != "linux":
        print("The peak memory is read from /proc, so this part needs Linux.")
        return
    heading("Samples", "Peak memory over the channels' size", "Proved")
    for antennas, users, count in (
        [(6, 4, 1000)]
        if quick
        else [(6, 4, 100_000), (256, 4, 2000), (1024, 4, 2000), (1024, 64, 16)]
    ):
        # A process of its own, so that it cannot reuse what earlier solves freed.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            extra, proved = pool.apply(solve_at_scale, (antennas, users, count))
        row(f"{count:,} of {antennas}x{users}", f"{extra:.1f}", f"{proved:,}")


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next(
        (line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine()
    )
    threads = torch.get_num_threads()
    return f"{model}, {os.cpu_count()} cores, torch {torch.__version__} with {threads} threads"


def parse_parts(parser, names, words):
    """The parser's own arguments, with `quick` and the `parts` to run (default: all `names`)."""
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(names)} (default all)")
    parser.add_argument("--quick", action="store_true", help="few samples, to see that it runs")
    args = parser.parse_args(words)
    if unknown := set(args.parts) - set(names):
        parser.error(f"unknown part {unknown.pop()}")
    args.parts = args.parts or [*names]
    if not args.quick:
        compile_all()
    return args


def main(words=None):
    every = calls, peers, baselines, models, peaks, schemes, gradients, predictor, scale, start
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", metavar="FOLDER", help="only race another checkout")
    args = parse_parts(parser, parts, words)
    print(hardware())
    if args.against:
        against(args.against)
        return
    for name in args.parts:
        print()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # `check` decides
            parts[name](1 if args.quick else 3, args.quick)


if __name__ == "__main__":
    main()
