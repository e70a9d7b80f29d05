r"""
A reflecting surface (RIS)
==========================

*How does the max-min throughput grow with a surface's elements, and what do 1-bit and 2-bit phases
lose?*

A reconfigurable intelligent surface (RIS, or IRS) with the phases :math:`\theta` makes the channel
:math:`H = H_d + A \,\mathrm{diag}(e^{j\theta})\, B`. The variant changes only the channel, so
``solve`` does the rest, and we maximise its rate over :math:`\theta`. Wu, Zhou and Schober study
such a WPCN in arXiv:2102.08739.
"""

import math

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, ANTENNAS, RESTARTS, ELEMENTS = 8, 4, 4, (16, 32, 48, 64)
system = wpcn.System(noise="-70 dBm")


def draw_links(elements):
    """A wall weakens the direct path. Every surface gets the same users and direct fading."""
    generator = torch.Generator().manual_seed(0)
    spots = torch.rand(SAMPLES, 3, 2, generator=generator, dtype=torch.float64)
    users = torch.tensor([3.0, -0.5]) + torch.tensor([2.0, 1.0]) * spots
    array = wpcn.antenna_array(ANTENNAS, 0.164)
    rows = math.gcd(elements, 8)
    surface = wpcn.antenna_array((elements // rows, rows), 0.164, centre=(4, 1.5), facing="y")

    def link(first, second, rician_factor):
        shape = SAMPLES, first.shape[-2], second.shape[-2]
        scatter = torch.randn(shape, dtype=torch.complex128, generator=generator)
        return wpcn.channel_between(
            first, second, "915 MHz", rician_factor=rician_factor, scatter=scatter
        )

    return 0.2 * link(array, users, 0), link(array, surface, 3), link(surface, users, 3)


def rate(links, phases):
    return wpcn.solve(wpcn.surface_channel(*links, phases), system=system).rate


# %%
# For discrete phases we round, and then change one element at a time while that gains. All the
# changes of all the samples are one batch. The random starts join in, since rounding can lead
# to a poor maximum.


def discrete(links, phases, bits):
    """The rate after rounding, and after the coordinate search."""
    step, eye = 2 * torch.pi / 2**bits, torch.eye(phases.shape[-1], dtype=phases.dtype)
    moves = torch.cat([turn * step * eye for turn in range(1, 2**bits)])[:, None, None]
    phases = step * (phases / step).round()
    rounded = best = rate(links, phases)
    while True:
        found, move = rate(links, phases + moves).max(0)
        if not (gains := found > best * (1 + 1e-6)).any():
            return rounded, best
        phases, best = phases + moves[move, 0, 0] * gains[..., None], found.where(gains, best)


rates = {}
for elements in ELEMENTS:
    links, generator = draw_links(elements), torch.Generator().manual_seed(1)
    shape = RESTARTS, SAMPLES, elements
    starts = 2 * torch.pi * torch.rand(shape, generator=generator, dtype=torch.float64)
    tuned = wpcn.maximise(lambda phases, links=links: rate(links, phases), starts, tol=1e-6)
    rates[elements] = {"Continuous phases": tuned.best().value}
    for bits in (2, 1):
        found = discrete(links, torch.cat([tuned.point, starts]), bits)
        rounded, searched = (each.amax(0) for each in found)
        rates[elements] |= {f"{bits}-bit, searched": searched, f"{bits}-bit, rounded": rounded}
    rates[elements]["Random phases"] = rate(links, starts[0])

# %%
# **What you may claim.** Each curve is achieved: it is the best of a few local searches, with the
# optimal τ, beams and uplink for its phases. The ``upper_bound`` of ``solve`` holds only for the
# phases that it was given. To tune the downlink apart from the uplink, pass other phases in ``g``.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.8), layout="constrained")
for place, name in enumerate(rates[ELEMENTS[0]]):
    means = [rates[elements][name].mean() for elements in ELEMENTS]
    panel.plot(ELEMENTS, means, label=name, markersize=3, linewidth=1, **wpcn.method_style(place))
panel.set(xlabel="Elements of the surface", ylabel="Max-min throughput (bit/s/Hz)", xticks=ELEMENTS)
panel.legend(frameon=False, fontsize=7)
plt.show()
