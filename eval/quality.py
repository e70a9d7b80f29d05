"""How near a predictor comes to the optimum on fresh draws, with exact and estimated channels.

python eval/quality.py [CHECKPOINT] [--samples 5000] [--parts exact estimated]
"""

import argparse
import time
from functools import partial

import torch

import wpcn_torch as wpcn

LOGISTIC = {"power": 5, "harvester": wpcn.LogisticHarvester("3.9mW", 1500, "2.2mW")}
# By name: the scenario, and the system with perhaps `tau`, or a range of weights.
CASES = {
    "6x4": ({}, {}),
    "4x2": ({"antennas": 4, "users": 2}, {}),
    "8x6": ({"antennas": 8, "users": 6}, {}),
    "16x8": ({"antennas": 16, "users": 8}, {}),
    "4x6": ({"antennas": 4, "users": 6}, {}),
    "32x12": ({"antennas": 32, "users": 12}, {}),
    "64x32": ({"antennas": 64, "users": 32}, {}),
    "2x16": ({"antennas": 2, "users": 16}, {}),
    "6x4, Rayleigh": ({"rician_factor": 0}, {}),
    "6x4, separate downlink": ({"reciprocal": False}, {}),
    "6x4, noise -70 dBm": ({}, {"noise": "-70dBm"}),
    "6x4, noise -30 dBm": ({}, {"noise": "-30dBm"}),
    "6x4, tau 0.2": ({}, {"tau": 0.2}),
    "6x4, circuit 20 uJ": ({}, {"circuit_energy": "20uJ"}),
    "6x4, 5 W, logistic": ({}, LOGISTIC),
    "6x4, weights 0.5 to 2": ({}, {"weights": (0.5, 2)}),
}
ESTIMATED = [(6, 4, "-20dB"), (6, 4, "-10dB"), (6, 4, "-3dB"), (16, 8, "-10dB")]
LARGE_USERS = 16  # such samples get a fifth of the draws


def fresh():
    """A stream that no training or validation uses."""
    return torch.Generator().manual_seed(2**31 + 1)


def shares(predictor, case, samples):
    """Rate over optimal rate, for the draws that can be served. A failure counts as 0."""
    scenario, system, generator = wpcn.Scenario(**CASES[case][0]), dict(CASES[case][1]), fresh()
    samples = samples // 5 if scenario.users >= LARGE_USERS else samples
    h, g = scenario.draw(samples, generator)
    if span := system.pop("weights", None):
        system["rate_weights"] = torch.empty(samples, scenario.users).uniform_(
            *span, generator=generator
        )
    tau = system.pop("tau", None)
    system = wpcn.System(**system)
    best, found = wpcn.solve(h, g, system, tau=tau), predictor.solve(h, g, system, tau)
    return (found.rate * found.ok / best.rate)[best.ok]


def true_rates(decision, truth):
    """Each true sample's rate, averaged over its estimates."""
    return wpcn.UplinkLayer()(truth, beams=decision.beams, tau=decision.tau).rate.mean(0)


def estimates(antennas, users, error, samples, draws):
    """So many estimates of each true sample, and those samples."""
    generator = fresh()
    truth, _ = wpcn.Scenario(antennas=antennas, users=users).draw(samples, generator)
    h, _ = wpcn.estimate_channels(truth, channel_error=error, generator=generator, draws=draws)
    return h, truth


def gain(rates, rival):
    """The relative gain in mean rate, and half the width of its 95% interval, from paired rates."""
    ratio = rates.mean() / rival.mean()
    half_width = 1.96 * (rates - ratio * rival).std() / len(rates) ** 0.5 / rival.mean()
    return float(ratio - 1), float(half_width)


def timed_rates(decide, h, truth, error):
    """The true rates of what `decide` chooses from the estimates, and the seconds that it took."""
    decide(h[:1, :1], channel_error=error)
    start = time.perf_counter()
    decision = decide(h, channel_error=error)
    seconds = time.perf_counter() - start
    return true_rates(decision, truth), seconds


def exact(predictor, samples):
    print("| Size | Mean | 1st percentile | Short of energy |\n|---|--:|--:|--:|")
    untrained = wpcn.PredictorModule(wpcn.Recipe(network="steering")).predictor.requires_grad_(
        False
    )
    rows = [(case, predictor, case) for case in CASES]
    for name, function, case in rows + [
        (f"{case}, untrained", untrained, case) for case in ("6x4", "16x8")
    ]:
        share = shares(function, case, samples)
        print(
            (
                f"| {name} | {share.mean():.2%} | {share.quantile(0.01):.1%} | "
                f"{(share == 0).double().mean():.2%} |"
            ),
            flush=True,
        )


def estimated(predictor, samples):
    print("| Size | Error | Gain over `optimal` | Over `sample-average` | Times faster than that |")
    print("|---|--:|--:|--:|--:|")
    for antennas, users, error in ESTIMATED:
        h, truth = estimates(antennas, users, error, samples // 5, draws=2)  # the rival is slow
        (ours, quick), (theirs, slow) = (
            timed_rates(decide, h, truth, error)
            for decide in (predictor.solve, partial(wpcn.solve, method="sample-average"))
        )
        rivals = true_rates(wpcn.solve(h), truth), theirs
        gains = ("{:.1%} ± {:.1%}".format(*gain(ours, rival)) for rival in rivals)
        row = f"{antennas}x{users}", error, *gains, f"{slow / quick:.0f}"
        print(f"| {' | '.join(row)} |", flush=True)


def main():
    parts = {"exact": exact, "estimated": estimated}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkpoint", nargs="?", help="default: the pretrained predictor")
    parser.add_argument("--samples", type=int, default=5000)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    predictor = (
        wpcn.Predictor.load(args.checkpoint) if args.checkpoint else wpcn.Predictor.pretrained()
    )
    for name in args.parts:
        parts[name](predictor, args.samples)
        print()


if __name__ == "__main__":
    main()
