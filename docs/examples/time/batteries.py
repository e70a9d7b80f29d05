r"""
Batteries over fifty blocks
===========================

*How much do users gain by saving energy in good fading blocks for bad ones?*

The fading of all the blocks is known, and the users send in turn. A battery holds
:math:`0 \le b_{k,n} \le b_{\max}` after block :math:`n`, and starts empty. We maximise the mean
over the blocks of :math:`\min_k R_{k,n}`. ``solve`` never holds energy back, so all the blocks are
one search. Biason and Zorzi study the long-term problem in *Battery-Powered Devices in WPCNs*.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, BLOCKS, CAPACITY = 4, 50, 1e-4  # joules
system = wpcn.System()
scenario = wpcn.Scenario(antennas=4, distances=(2, 3, 3, 4), rician_factor=0)
h, _ = scenario.draw(SAMPLES * BLOCKS, torch.Generator().manual_seed(0))
h = h.unflatten(0, (SAMPLES, BLOCKS))
alone = wpcn.solve(h, method="tdma")

# %%
# A sum of minima has a kink for each tie, and a search would crawl along them. So each block's
# max-min rate is an unknown, ``level``, that no user may fall under. What a user spends and keeps
# are unknowns too, as shares of the capacity. Each constraint then ties only neighbouring blocks
# together, and IPOPT finds and uses that sparsity.


def plan(x):
    slots, beams = x["slots"], x["beams"]  # the beams are times √(τ/P), so their power is τ
    harvested = system.efficiency * system.power * squared(h.mH @ beams).sum(-1) / CAPACITY
    snr = CAPACITY * x["spent"] / slots * squared(h).sum(-2) / system.noise
    before = torch.nn.functional.pad(x["kept"][:, :-1], (0, 0, 1, 0))
    return x["level"].mean(-1), {
        "rate": slots * torch.log2(1 + snr) - x["level"][..., None],
        "energy": before + harvested - x["spent"] - x["kept"],
        "time": 1 - slots.sum(-1) - squared(beams).sum((-2, -1)),
    }


def squared(z):
    return z.real**2 + z.imag**2  # unlike abs(), it has second derivatives at 0


start = {
    "slots": alone.airtime,
    "beams": 0.7 * alone.beams[..., :2] + h[..., :2].sgn() / 20,
    "spent": 0.9 * alone.powers * alone.airtime / CAPACITY,
    "kept": torch.zeros_like(alone.airtime),
    "level": alone.rate / 2,
}
bounds = {"slots": (1e-7, 1), "spent": (0, None), "kept": (0, 1)}
planned = wpcn.maximise(plan, start, bounds=bounds, method="ipopt")
print(planned.status_counts(), f"a gain of {planned.value.mean() / alone.rate.mean() - 1:.0%}")

# %%
# **What you may claim.** The plan is a local optimum of a problem that can be made convex. It knows
# the future, so it is a benchmark for causal policies, and not one of them.

plt.rc("font", size=8)
figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.6), layout="constrained")
numbers = range(1, BLOCKS + 1)
left.plot(numbers, planned.point["level"][0], label="With batteries", **wpcn.method_style(0))
left.plot(numbers, alone.rate[0], label="Each block by itself", **wpcn.method_style("tdma"))
left.set(xlabel="Block", ylabel="Max-min throughput (bit/s/Hz)")
for user, kept in enumerate(planned.point["kept"][0].T):
    right.plot(numbers, 1e6 * CAPACITY * kept, label=f"User {user}", **wpcn.method_style(user))
right.set(xlabel="Block", ylabel="Battery after the block (µJ)")
for panel in (left, right):
    panel.legend(frameon=False, fontsize=7)
plt.show()
