"""Plans ten fading blocks at once, so that users save energy in good blocks for bad ones.

    python train/battery.py [--networks 4] [--capacity 1e-4] [--calls 2000]

The fading of all the blocks is known, and the users send in turn. Each battery holds at most
--capacity joules, and starts empty. `solve` alone never holds energy back for a later block, so
every block's τ, slots, beams and saved shares are unknowns of one search on `score`.
"""

import argparse

import torch

import wpcn_torch as wpcn

BLOCKS, BEAMS = 10, 2
SYSTEM = wpcn.System()
SCENARIO = wpcn.Scenario(antennas=4, distances=(2, 3, 3, 4), rician_factor=0)


def draw(networks, seed=0):
    """Channels `(networks, BLOCKS, M, K)`."""
    h, _ = SCENARIO.draw(networks * BLOCKS, torch.Generator().manual_seed(seed))
    return h.unflatten(0, (networks, BLOCKS))


def blocks_under(plan, h, capacity):
    """The `Solution` of every block."""
    shares = plan["time"].softmax(-1)  # τ, then the slots
    tau, slots = shares[..., 0].clamp(1e-12, 1 - 1e-12), shares[..., 1:]
    beams = plan["beams"] * SYSTEM.power**0.5 / plan["beams"].norm(dim=(-2, -1), keepdim=True)
    given = {"tau": tau, "beams": beams, "slots": slots, "access": "tdma"}
    harvest = wpcn.score(h, None, SYSTEM, **given, powers=0.0).leftover
    batteries = [torch.zeros_like(harvest[:, 0])]
    for block in range(BLOCKS):
        most = (batteries[-1] + harvest[:, block]).clamp(max=capacity)
        batteries.append(most * plan["saved"][:, block].sin().square())
    before, after = torch.stack(batteries[:-1], 1), torch.stack(batteries[1:], 1)
    system = wpcn.System(stored_energy=before)
    return wpcn.score(h, None, system, **given, powers=(before + harvest - after) / slots)


def plan_for(h, capacity, calls=None):
    """The best plan for the mean of the blocks' least rates, from their own optima."""
    alone = wpcn.solve(h, None, SYSTEM, "tdma")
    start = {
        "time": torch.cat([alone.tau[..., None], alone.airtime], -1).log(),
        "beams": alone.beams[..., :BEAMS] / SYSTEM.power**0.5 + h[..., :BEAMS].sgn() / 20,
        "saved": torch.full_like(alone.airtime, 0.3),
    }
    return wpcn.maximise(
        lambda plan: blocks_under(plan, h, capacity).rate.mean(-1), start, max_iterations=calls
    )


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--networks", type=int, default=4)
    parser.add_argument("--capacity", type=float, default=1e-4, help="in joules")
    parser.add_argument("--calls", type=int, help="the most calls of the function")
    args = parser.parse_args(words)
    h = draw(args.networks)
    alone = float(wpcn.solve(h, None, SYSTEM, "tdma").rate.mean())
    planned = float(plan_for(h, args.capacity, args.calls).value.mean())
    print(f"Each block by itself: {alone:.4f} bit/s/Hz")
    print(f"As planned: {planned:.4f} bit/s/Hz, a gain of {planned / alone - 1:.1%}")
    return alone, planned


if __name__ == "__main__":
    main()
