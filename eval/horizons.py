"""IPOPT over many slots, beside CVXPY and the SQP. `python eval/variants.py horizons` runs it."""

import multiprocessing
import sys
from pathlib import Path

import peers
import torch
from benchmark import SYSTEM, heading, memory, row, timed
from gallery import run_example

import wpcn_torch as wpcn


def problem_of(example, **sizes):
    return run_example(example, until="wpcn.maximise(", **sizes)


def batteries_by_cvxpy(study):
    harvest, capacity = SYSTEM.efficiency * SYSTEM.power, study.CAPACITY
    best = [peers.tdma_with_batteries(h, harvest, SYSTEM.noise, capacity) for h in study.h.numpy()]
    return torch.tensor(best)


def timed_search(function, study, **options):
    return timed(lambda: wpcn.maximise(function, study.start, bounds=study.bounds, **options))


def compared(name, found, best, seconds, peer, their_seconds):
    error = (found.value / best - 1).abs()[found.converged].max()
    converged = f"{int(found.converged.sum())} of {len(best)}"
    times = f"{seconds:.1f}", f"{peer}: {their_seconds:.1f}", f"{their_seconds / seconds:.1f}"
    row(name, converged, f"{error:.0e}", *times)


def cost_of_a_plan(example, samples, slots):
    """The seconds, the peak bytes of the whole process, and how many converge."""
    size = {"batteries": "BLOCKS", "uav": "SLOTS"}[example]
    study = problem_of(example, SAMPLES=samples, **{size: slots})
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    function, least = (study.mission, True) if example == "uav" else (study.plan, False)
    found, seconds = timed_search(function, study, least=least, method="ipopt")
    return seconds, memory("VmHWM"), int(found.converged.sum())


def report(quick):
    samples, few = (2, 1) if quick else (20, 8)
    heading("Problem", "Converged", "Off CVXPY by", "Seconds", "Beside", "Times faster")
    study = problem_of("batteries", SAMPLES=samples, BLOCKS=20)
    found, seconds = timed_search(study.plan, study, method="ipopt")
    best, theirs = timed(batteries_by_cvxpy, study)
    compared("Batteries over 20 blocks", found, best, seconds, "CVXPY", theirs)
    study = problem_of("uav", SAMPLES=samples, SLOTS=30)
    found, seconds = timed_search(study.mission, study, least=True, method="ipopt")
    paths = study.gains_along(found.point["path"]).numpy()
    best = torch.tensor([peers.uav_on_its_path(gains, study.SNR) for gains in paths])
    other, theirs = timed_search(
        study.mission, study, least=True, max_iterations=9 if quick else None
    )
    peer = f"The SQP, of which {int(other.converged.sum())} converge"
    compared("A UAV over 30 slots", found, best, seconds, peer, theirs)
    if sys.platform != "linux":
        return
    print()
    sizes = (10, 20) if quick else (40, 400)
    heading(f"{few} samples", *(f"{slots} slots" for slots in sizes), "Ratio of the times")
    for example in ("batteries", "uav"):  # the UAV's path is not convex, and takes far longer
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            costs = [pool.apply(cost_of_a_plan, (example, few, slots)) for slots in sizes]
        cells = (f"{s:.1f} s, {peak / 1e6:.0f} MB, {count} converge" for s, peak, count in costs)
        row(example, *cells, f"{costs[1][0] / costs[0][0]:.1f}")
