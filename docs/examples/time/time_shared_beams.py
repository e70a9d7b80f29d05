r"""
Time-shared energy beams
========================

*Under a non-linear harvester, does it pay to charge the users in turn?*

``solve`` keeps one covariance for the whole downlink. Where the harvester :math:`\varphi` is
convex, a strong beam for part of the time gives more than a weak one throughout. With the beams
:math:`v_j` for the shares :math:`s_j` of the downlink, user :math:`k` harvests
:math:`\tau \sum_j s_j \varphi(|g_k^H v_j|^2)`. Shanin, Cottatellucci and Schober derive such
signals in *Optimal Transmit Strategy for Multi-user MIMO WPT Systems With Non-linear Energy
Harvesters*.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, USERS, POWERS_DBM = 8, 2, (27, 30, 33, 36, 39, 42)
rectifier = wpcn.LogisticHarvester(saturation="1.5 mW", steepness=1500, midpoint="2.2 mW")
scenario = wpcn.Scenario(antennas=4, users=USERS, distances=1.3, rician_factor=0)
h, _ = scenario.draw(SAMPLES, torch.Generator().manual_seed(0))
watts = 10 ** (torch.tensor(POWERS_DBM, dtype=torch.float64)[:, None] / 10 - 3)
steady = wpcn.solve(h, None, wpcn.System(power=watts, harvester=rectifier))

# %%
# Once the beams are chosen, each user harvests so many watts. One antenna that sends 1 W to a
# perfect harvester, over channels of just those gains, gives the same. So ``solve`` can still
# choose τ and the uplink.


def rate_from(harvested):
    return wpcn.solve(h, harvested.sqrt()[..., None, :], wpcn.System(efficiency=1)).rate


def rate(x):
    beams = x["beams"] / x["beams"].norm(dim=-2, keepdim=True)
    received = watts[..., None, None] * (beams.mH @ h).abs().square()  # beam by user
    return rate_from((x["shares"].softmax(-1)[..., None] * rectifier(received)).sum(-2))


# %%
# One start aims a beam at each user, and the other begins near the best steady beam.

aimed = (h / h.norm(dim=-2, keepdim=True)).expand(len(watts), -1, -1, -1)
near_steady = steady.beams[..., :1] / watts[..., None, None].sqrt() + 0.05 * aimed
beams = torch.stack([aimed, near_steady])
shared = wpcn.maximise(rate, {"beams": beams, "shares": 0 * beams.real[..., 0, :]}, tol=1e-7).best()
print(shared.status_counts())

# %%
# **What you may claim.** The time-shared rate is achieved, and is a local optimum. The other curve
# is a proved upper bound for one covariance, so where it is exceeded, no steady beams can match it.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
gains = 100 * (shared.value / steady.upper_bound - 1)
panel.plot(POWERS_DBM, gains.mean(-1), label="Mean", **wpcn.method_style(0))
panel.plot(POWERS_DBM, gains.amax(-1), label="Greatest", **wpcn.method_style(1))
panel.axhline(0, color="black", linewidth=0.8)
panel.set(xlabel="Transmit power (dBm)", ylabel="Gain over the best steady beams (%)")
panel.legend(frameon=False)
plt.show()
