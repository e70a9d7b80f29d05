r"""
SWIPT with power splitting
==========================

*What does downlink data cost a wireless powered network?*

In simultaneous wireless information and power transfer (SWIPT), beam :math:`v_k` carries user
:math:`k`'s data. The user decodes a share :math:`\rho_k` of what it receives, and harvests the
rest. With :math:`a_{kj} = |g_k^H v_j|^2`,

.. math::

    \mathrm{SINR}_k = \frac{\rho_k a_{kk}}{\rho_k \sum_{j \ne k} a_{kj} + \sigma^2},
    \qquad E_k = \varepsilon (1 - \rho_k) \sum_j a_{kj}.

The first problem is that of Shi, Liu, Xu and Zhang, *Joint Transmit Beamforming and Receive Power
Splitting for MISO SWIPT Systems* (arXiv:1304.0062), without their antenna noise.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, FLOORS_DB = 8, (0, 10, 20, 25, 30, 35)
NOISE, EFFICIENCY, HARVEST_FLOOR = 1e-8, 0.5, 1e-5  # watts, a share, and watts
scenario = wpcn.Scenario(antennas=4, users=3, distance_range=(1, 2))
g, _ = scenario.draw(SAMPLES, torch.Generator().manual_seed(0))
floors = 10 ** (torch.tensor(FLOORS_DB, dtype=torch.float64)[:, None, None] / 10)


def downlink(beams, split):
    """Each user's SINR, and the watts that it harvests."""
    gains = (g.mH @ beams).abs().square()
    own, received = gains.diagonal(dim1=-2, dim2=-1), gains.sum(-1)
    return split * own / (split * (received - own) + NOISE), EFFICIENCY * (1 - split) * received


# %%
# First, the least transmit power that meets both floors. The floors are one more batch axis. Under
# a high floor, what leaks to other users must be tiny. So the unknowns are the amplitudes that the
# users receive, each in units of its likely size.


def least_power(x):
    beams = zero_forcing @ (x["amplitudes"] * sizes)
    sinr, harvested = downlink(beams, x["split"])
    slack = torch.cat([1 - (floors / sinr).sqrt(), 1 - (HARVEST_FLOOR / harvested).sqrt()], -1)
    return -beams.abs().square().sum((-2, -1)), slack


zero_forcing = torch.linalg.pinv(g.mH).expand(len(floors), -1, -1, -1)
halves = torch.full(zero_forcing[..., 0, :].shape, 0.5, dtype=torch.float64)
share = (1e-6, 1 - 1e-6)
sizes = 0.01 * floors[..., None].rsqrt() ** (1 - torch.eye(3))
start = {"amplitudes": torch.eye(3).cdouble().expand(*halves.shape, 3), "split": halves}
cheapest = wpcn.maximise(least_power, start, bounds={"split": share})
print(cheapest.status_counts())

# %%
# Now the same beams, at 1 W, power the uplink. Its harvester sees the downlink
# :math:`\sqrt{1 - \rho_k}\, g_k`, and we maximise its max-min throughput under the SINR floors.


def uplink_rates(x):
    beams = x["beams"] / x["beams"].norm(dim=(-2, -1), keepdim=True)
    harvested_part = g * (1 - x["split"])[..., None, :].sqrt()
    uplink = wpcn.score(g, harvested_part, tau=x["tau"], beams=beams, spend=x["spend"])
    return uplink.user_rates, 1 - floors / downlink(beams, x["split"])[0]


start = {"beams": zero_forcing, "split": halves, "spend": halves, "tau": halves[..., 0]}
bounds = {"split": share, "spend": (1e-6, 1), "tau": share}
traded = wpcn.maximise(uplink_rates, start, bounds=bounds, least=True)
print(traded.status_counts())

# %%
# **What you may claim.** Each point is achieved, and is a local optimum. For the least power the
# semidefinite relaxation is tight, so it can confirm that the optimum is global. A draw whose
# floors cannot be met at 1 W counts as rate 0.

plt.rc("font", size=8)
figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.6), layout="constrained")
left.plot(FLOORS_DB, 30 + 10 * (-cheapest.value).mean(-1).log10(), **wpcn.method_style(0))
left.set(xlabel="Downlink SINR floor (dB)", ylabel="Mean least transmit power (dBm)")
rates = traded.value.where(traded.feasible, 0).mean(-1)
right.plot(FLOORS_DB, rates, label="With downlink data", **wpcn.method_style(0))
right.axhline(wpcn.solve(g).rate.mean(), color="black", label="Energy alone")
right.set(xlabel="Downlink SINR floor (dB)", ylabel="Uplink max-min throughput (bit/s/Hz)")
right.legend(frameon=False)
plt.show()
