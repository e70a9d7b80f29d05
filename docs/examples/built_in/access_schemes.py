r"""
NOMA, SDMA and TDMA under a non-linear harvester
================================================

*Which access scheme wins, for the weakest user and for the sum?*

We maximise :math:`\min_k R_k` and :math:`\sum_k R_k` under the logistic harvester of Boshkovska,
Ng, Zlatanov and Schober. Most of these six problems are not convex. The local methods take them
all, return the exact answer where there is one, and prove an upper bound.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, POWERS_DBM = 24, (20, 26, 32, 38, 44)
h, _ = wpcn.Scenario(antennas=4, users=3).draw(SAMPLES, torch.Generator().manual_seed(0))
rectifier = wpcn.LogisticHarvester(saturation="24 mW", steepness=150, midpoint="14 mW")

# %%
# A tensor of powers broadcasts against the batch, so each curve is one call.

watts, found = 10 ** (torch.tensor(POWERS_DBM)[:, None] / 10 - 3), {}
for objective in ("min", "sum"):
    system = wpcn.System(watts, noise="-60 dBm", harvester=rectifier, objective=objective)
    for scheme in ("noma", "sdma", "tdma"):
        found[objective, scheme] = wpcn.solve(h, None, system, f"local-{scheme}", tol=1e-4)

# %%
# **What you may claim.** Each line is achieved, and the optimum lies in the band above it.

plt.rc("font", size=8)
figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.6), layout="constrained")
for (objective, scheme), solution in found.items():
    panel, style = left if objective == "min" else right, wpcn.method_style(f"local-{scheme}")
    rate, upper_bound = solution.rate.mean(-1), solution.upper_bound.mean(-1)
    panel.plot(POWERS_DBM, rate, label=scheme.upper(), **style)
    panel.fill_between(POWERS_DBM, rate, upper_bound, color=style["color"], alpha=0.15, linewidth=0)
for panel, word in ((left, "Max-min"), (right, "Sum")):
    panel.set(xlabel="Transmit power (dBm)", ylabel=f"{word} throughput (bit/s/Hz)")
    panel.legend(frameon=False)
plt.show()
