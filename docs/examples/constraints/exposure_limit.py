r"""
An exposure limit
=================

*What does it cost to keep the energy beams off bystanders?*

Bystander :math:`j`, with the channel :math:`f_j`, may receive at most :math:`f_j^H S f_j \le Q`
while energy is sent. We maximise TDMA's max-min throughput under that limit and
:math:`\mathrm{tr}\, S \le P`. Zhang, Zheng, Krikidis and Zhang treat limits of this quadratic form
in *Specific Absorption Rate-Aware Beamforming in MISO Downlink SWIPT Systems*.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, LIMITS_DBM = 8, (-25, -20, -15, -10, -5, 0)
generator = torch.Generator().manual_seed(0)
h, _ = wpcn.Scenario(antennas=4, users=3, distance_range=(1, 3)).draw(SAMPLES, generator)
f, _ = wpcn.Scenario(antennas=4, users=2, distance_range=(1, 2)).draw(SAMPLES, generator)
limits = 10 ** (torch.tensor(LIMITS_DBM, dtype=torch.float64)[:, None, None] / 10 - 3)
batch = len(limits), SAMPLES

# %%
# The power, 1 W here, and the exposures are slacks. ``score`` would scale beams down that exceed
# its own power, which puts a kink on the limit, so it gets a power that they never reach.


def rates_and_slack(x):
    shares, beams = x["time"].softmax(-1), x["beams"]
    given = {"tau": shares[..., 0], "slots": shares[..., 1:], "beams": beams, "access": "tdma"}
    exposure = (f.mH @ beams).abs().square().sum(-1) / limits
    power = beams.abs().square().sum((-2, -1))[..., None]
    rates = wpcn.score(h, None, wpcn.System(power=1e6), **given).user_rates
    return rates, 1 - torch.cat([power, exposure], -1)


start = {"time": torch.zeros(*batch, 4).double(), "beams": 0.1 * h.sgn().expand(*batch, -1, -1)}
found = wpcn.maximise(rates_and_slack, start, least=True)

# %%
# This variant has an upper bound of its own. Mix the limits with any weights :math:`\mu \ge 0` that
# sum to 1. Feasible beams then meet the one limit :math:`\mathrm{tr}(AS) \le P`, with
# :math:`A = \mu_0 I + \sum_j \mu_j (P/Q) f_j f_j^H`. That is the usual problem with the downlink
# :math:`A^{-1/2} g`, which ``solve`` proves. The search's multipliers are the best weights.

weights = found.multipliers.nan_to_num(1) + 1e-9
weights = weights / weights.sum(-1, keepdim=True)
mixed = (
    weights[..., :1, None] * torch.eye(4) + (f * (weights[..., 1:] / limits)[..., None, :]) @ f.mH
)
whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(mixed), h, upper=False)
upper_bound = wpcn.solve(h, whitened, method="tdma").upper_bound
print(found.status_counts(), f"at least {(found.value / upper_bound).min():.3%} of the optimum")

# %%
# **What you may claim.** The optimum lies between the two curves, for every draw. Where they meet,
# the local search has found the global optimum.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
panel.axhline(wpcn.solve(h, method="tdma").rate.mean(), color="grey", label="No limit")
panel.plot(LIMITS_DBM, upper_bound.mean(-1), "k-", linewidth=1, label="Upper bound")
panel.plot(LIMITS_DBM, found.value.mean(-1), "o", fillstyle="none", label="Achieved")
panel.set(xlabel="Exposure limit (dBm)", ylabel="Max-min throughput (bit/s/Hz)")
panel.legend(frameon=False)
plt.show()
