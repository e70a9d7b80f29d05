"""The local methods and the predictor under limited transmitters, on fresh Scenario draws.

python eval/hardware.py [bounds speed relaxation predictor] [--quick]
python eval/hardware.py --against FOLDER    # another checkout, such as the last release
"""

import argparse
import multiprocessing
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from benchmark import both_checkouts, channels, heading, memory, ms, parse_parts, race, row, timed
from peers import PhaseRelaxation

import wpcn_torch as wpcn

SEED = 2**31 + 2  # of a stream that no training uses
DRAWS = 200  # of Gaussian randomisation
PER_ANTENNA, ANALOG = wpcn.System(transmitter="per-antenna"), wpcn.System(transmitter="analog")
SYSTEMS = {"per-antenna": PER_ANTENNA, "analog": ANALOG, "the sum": wpcn.System(objective="sum")}
CURVE = "logistic:3.9mW,1500,2.2mW"
AGAINST = [
    (8, 4, "sdma", {"transmitter": "analog"}),
    (32, 8, "sdma", {"transmitter": "analog"}),
    (16, 8, "sdma", {"transmitter": "per-antenna"}),
    (8, 4, "sdma", {"beacons": 2}),
    (6, 4, "sdma", {"objective": "sum"}),
    (2, 6, "sdma", {"objective": "sum"}),
    *(
        (6, 4, a, {"harvester": CURVE, "objective": o})
        for a in ("tdma", "noma")
        for o in ("min", "sum")
    ),
    (8, 4, "tdma", {"transmitter": "analog"}),
    (8, 4, "noma", {"transmitter": "per-antenna"}),
]


def local(h, system):
    return wpcn.solve(h, None, system, "local-sdma")


def bounds(count):
    heading("`local-sdma`", "Mean share of its upper bound", "Worst", "`ok`", "A sample (ms)")
    cases = ("per-antenna", 16, 8), ("analog", 8, 4), ("analog", 32, 8), ("the sum", 6, 4)
    for name, antennas, users in cases:
        found, seconds = timed(local, channels(antennas, users, count, SEED), SYSTEMS[name])
        share, ok = found.rate / found.upper_bound, found.ok.double().mean()
        cells = f"{share.mean():.2%}", f"{share.min():.1%}", f"{ok:.1%}", ms(seconds / count)
        row(f"{name}, {antennas}x{users}", *cells)


def cost_at(name, antennas, count):
    """The seconds, and the bytes of peak memory, in a process of its own."""
    h = channels(antennas, 4, count, SEED, distance_range=(2, 5))
    local(h[:1, :4], SYSTEMS[name])
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = memory("VmRSS")
    return timed(local, h, SYSTEMS[name])[1], memory("VmHWM") - before


def speed(count):
    h = channels(6, 4, count, SEED)
    exact, ours = race(5, exact=partial(wpcn.solve, h), ours=partial(local, h, PER_ANTENNA))
    print(f"{count} per-antenna samples of 6x4: {ours / exact:.0f} times as long as `optimal`\n")
    if sys.platform != "linux":
        return
    sizes, few = (16, 64, 256), max(1, count // 8)
    heading(f"{few} samples of 4 users", *(f"{antennas} antennas" for antennas in sizes))
    for name in ("per-antenna", "analog"):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            costs = [pool.apply(cost_at, (name, antennas, few)) for antennas in sizes]
        row(name, *(f"{1e3 * seconds:.0f} ms, {peak / 1e6:.0f} MB" for seconds, peak in costs))


def by_relaxation(peer, h, generator):
    """The digital optimum tells it what each user needs, and it gets an exact uplink."""
    best = wpcn.solve(h)
    weighted = (h / (best.powers * best.airtime).sqrt()).numpy()
    beams = torch.from_numpy(peer.candidates(weighted, DRAWS, generator) / np.sqrt(len(h)))
    return wpcn.solve(h, (beams.conj() @ h)[:, None]).rate.max()  # a fixed beam is one antenna


def relaxation(count):
    heading("An analog beam", "Our rate", "The relaxation's", "Our time (ms)", "Its time (ms)")
    generator, count = np.random.default_rng(0), max(2, count // 4)
    for antennas, users in ((8, 4), (32, 8)):
        h, peer = channels(antennas, users, count, SEED), PhaseRelaxation(antennas, users)
        by_relaxation(peer, h[0], generator)  # compiles
        ours, quick = timed(local, h, ANALOG)
        theirs = [timed(by_relaxation, peer, one, generator) for one in h]
        rate, slow = np.mean(theirs, 0)
        cells = f"{ours.rate.mean():.4f}", f"{rate:.4f}", ms(quick / count), ms(slow)
        row(f"{count} of {antennas}x{users}", *cells)


def projected_gradient(h, system):
    """The predictor's simple rival: its own rounds with untrained steps, and then the best τ."""
    arguments = wpcn.Predictor.pretrained(system.transmitter).network.arguments
    with torch.no_grad():
        _, beams = wpcn.Predictor(wpcn.ProjectingNetwork(**arguments))(h, None, system)
    return wpcn.UplinkLayer(system)(h, beams=beams, tau=None).rate


def predictor(count):
    titles = "Mean share of `local-sdma`", "1st percentile", "Times faster", "Untrained, best τ"
    heading("`learned`", *titles)
    for name in ("analog", "per-antenna"):
        for antennas, users, size in ((8, 4, 2 * count), (32, 8, count)):
            h = channels(antennas, users, size, SEED + 1)
            predict = partial(wpcn.solve, h, None, SYSTEMS[name], "learned")
            (searched, slow), guessed = timed(local, h, SYSTEMS[name]), predict()
            share, (quick,) = guessed.rate / searched.rate, race(3, learned=predict)
            cells = f"{share.mean():.2%}", f"{share.quantile(0.01):.1%}", f"{slow / quick:.0f}"
            rival = projected_gradient(h, SYSTEMS[name]) / searched.rate
            row(f"{name}, {size} of {antennas}x{users}", *cells, f"{rival.mean():.2%}")


def time_case(antennas, users, access, fields, count, alone):
    """The mean rate and upper bound, and the seconds of a sample in a batch and by itself."""
    h, system = channels(antennas, users, count, SEED), wpcn.System(**fields)
    solve = partial(wpcn.solve, system=system, method=f"local-{access}")
    solve(h[:2, :4, :2])
    wpcn.maximise(lambda x: -x * x, h.real[0, 0, 0])  # each solver is now loaded
    (found, batched), (_, single) = timed(solve, h), timed(lambda: [*map(solve, h[:alone])])
    return (
        float(found.rate.mean()),
        float(found.upper_bound.mean()),
        batched / count,
        single / alone,
    )


def against(folder, count, alone):
    heading(
        f"{count} samples",
        "Mean rate",
        "Mean upper bound",
        "ms",
        "Faster by",
        "Alone (ms)",
        "Faster by",
    )
    with both_checkouts(folder) as sides:
        for case in AGAINST:
            ours, theirs = (
                np.array(side.apply(time_case, (*case, count, alone))) for side in sides
            )
            antennas, users, access, fields = case
            words = [str(value).partition(":")[0] for value in fields.values()]
            row(
                ", ".join([f"{access} {antennas}x{users}", *words]),
                f"{ours[0] / theirs[0]:.3%}",
                f"{ours[1] / theirs[1]:.5%}",
                *(cell for i in (2, 3) for cell in (ms(ours[i]), f"{theirs[i] / ours[i]:.1f}")),
            )


def main(words=None):
    parts = {part.__name__: part for part in (bounds, speed, relaxation, predictor)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", metavar="FOLDER", help="only race another checkout")
    args = parse_parts(parser, parts, words)
    if args.against:
        against(args.against, *((2, 1) if args.quick else (64, 8)))
        return
    local(channels(2, 2, 1), wpcn.System(objective="sum", beacons=2))  # loads the solvers
    wpcn.solve(channels(2, 2, 1))
    for name in args.parts:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            parts[name](1 if args.quick else 256)
        print()


if __name__ == "__main__":
    main()
