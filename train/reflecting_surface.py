"""The rate against the number of elements of a reflecting surface, as papers publish it.

    python train/reflecting_surface.py [--networks 16] [--out runs/reflecting_surface.png]

A wall weakens the direct path, and the surface stands beside the users. It also checks a published
result (arXiv:2102.08739): with one antenna at the access point, NOMA's sum gains nothing from
separate phases for the downlink and the uplink.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure

import wpcn_torch as wpcn

FREQUENCY, SPACING = "915 MHz", 0.164  # half a wavelength
ANTENNAS, USERS, RESTARTS = 4, 3, 4
ELEMENTS = (16, 32, 48, 64, 96, 128)  # in rows of 8
WALL = 0.2  # the amplitude that passes it
NOISE = "-70 dBm"
TOL = 1e-6


def draw_links(antennas, elements, networks):
    """The direct channel and both hops. Every surface gets the same users and direct fading."""
    generator = torch.Generator().manual_seed(0)
    spots = torch.rand(networks, USERS, 2, generator=generator, dtype=torch.float64)
    users = torch.tensor([3.0, -0.5]) + torch.tensor([2.0, 1.0]) * spots
    array = wpcn.antenna_array(antennas, SPACING)
    surface = wpcn.antenna_array((elements // 8, 8), SPACING, centre=(4, 1.5), facing="y")

    def link(first, second, rician_factor):
        shape = networks, first.shape[-2], second.shape[-2]
        scatter = torch.randn(shape, dtype=torch.complex128, generator=generator)
        return wpcn.channel_between(
            first, second, FREQUENCY, rician_factor=rician_factor, scatter=scatter
        )

    return WALL * link(array, users, 0), link(array, surface, 3), link(surface, users, 3)


def rates_under(links, method="optimal", objective="min"):
    """The rate as a function of the uplink's phases, and perhaps other ones for the downlink."""
    system = wpcn.System(noise=NOISE, objective=objective)

    def rate(up, down=None):
        g = None if down is None else wpcn.surface_channel(*links, down)
        return wpcn.solve(wpcn.surface_channel(*links, up), g, system, method).rate

    return rate


def random_phases(links, *leading):
    shape = *leading, *links[2].shape[:-1]
    generator = torch.Generator().manual_seed(len(leading))
    return 2 * math.pi * torch.rand(shape, generator=generator, dtype=torch.float64)


def tune(rate, links, restarts=RESTARTS):
    """The best phases for both links, and the best separate ones."""
    shared = wpcn.maximise(rate, random_phases(links, restarts), tol=TOL).best()
    starts = random_phases(links, 2, restarts)
    # Equal phases are stationary, so the start from the shared optimum is nudged off them.
    starts[:, 0] = shared.point + 0.1 * starts[:, 0].sin()
    separate = wpcn.maximise(lambda x: rate(**x), {"up": starts[0], "down": starts[1]}, tol=TOL)
    return shared, separate.best()


def rounded(phases, bits):
    step = 2 * math.pi / 2**bits
    return step * (phases / step).round()


def study(elements, networks):
    """Each design's mean rate."""
    links = draw_links(ANTENNAS, elements, networks)
    rate = rates_under(links)
    shared, separate = tune(rate, links)
    rates = {
        "Separate phases": separate.value,
        "Tuned phases": shared.value,
        "Rounded to 2 bits": rate(rounded(shared.point, 2)),
        "Rounded to 1 bit": rate(rounded(shared.point, 1)),
        "Random phases": rate(random_phases(links)),
        "No surface": wpcn.solve(links[0], None, wpcn.System(noise=NOISE)).rate,
    }
    return {name: float(values.mean()) for name, values in rates.items()}


def gain_of_separate_phases_for_nomas_sum(networks):
    """`(networks,)` With one antenna and 32 elements."""
    links = draw_links(1, 32, networks)
    rate = rates_under(links, "noma", "sum")
    shared, separate = tune(rate, links, 4 * RESTARTS)  # the sum has a peak for each user
    return separate.value / shared.value - 1


def plot(means):
    figure = Figure(figsize=(3.5, 2.8), layout="constrained")
    panel = figure.subplots()
    for place, name in enumerate(next(iter(means.values()))):
        style = wpcn.method_style(place - 1 if place else "optimal")
        rates = [row[name] for row in means.values()]
        panel.plot([*means], rates, label=name, markersize=3, linewidth=1, **style)
    panel.set_xlabel("Elements of the surface", fontsize=8)
    panel.set_ylabel("Mean least rate (bit/s/Hz)", fontsize=8)
    panel.set_xticks([*means])
    panel.tick_params(labelsize=7)
    panel.legend(fontsize=7, frameon=False)
    return figure


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--networks", type=int, default=16)
    parser.add_argument("--elements", type=int, nargs="+", default=ELEMENTS, help="multiples of 8")
    parser.add_argument("--out", type=Path, default=Path("runs/reflecting_surface.png"))
    args = parser.parse_args(words)
    if any(count < 8 or count % 8 for count in args.elements):
        parser.error("the surface has rows of 8, so --elements takes multiples of 8")
    if args.out.exists():
        parser.exit(1, f"{args.out} already exists; choose another name with --out\n")
    means = {}
    for count in args.elements:
        means[count] = study(count, args.networks)
        print(f"{count} elements:", ", ".join(f"{n} {v:.3f}" for n, v in means[count].items()))
    wpcn.save_figure(plot(means), args.out)
    gain = gain_of_separate_phases_for_nomas_sum(args.networks)
    print(
        f"With one antenna, separate phases raise NOMA's sum by a share of {gain.max():.1e} at most"
    )
    print(f"The figure is in {args.out}")
    return means, gain


if __name__ == "__main__":
    main()
