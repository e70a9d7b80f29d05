r"""
Energy efficiency, fairness and rate floors
===========================================

*How much energy efficiency does a floor under each user's rate cost?*

Under TDMA, a user's circuit draws :math:`p_c` watts during its slot, and the access point's draws
:math:`P_c` throughout. We maximise

.. math::

    \frac{\sum_k R_k}{\tau \,\mathrm{tr}\, S + P_c} \quad \text{subject to} \quad R_k \ge R_0,

and compare it with proportional fairness, the greatest :math:`\sum_k \ln R_k`. Wu, Tao, Ng, Chen
and Schober maximise such a WPCN's energy efficiency in arXiv:1511.05539.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, FLOORS = 8, (0.05, 0.2, 0.4, 0.6, 0.8, 0.95)  # shares of the max-min rate
STATIC_POWER, USER_CIRCUIT = 0.1, 5e-6  # P_c and p_c, in watts
scenario = wpcn.Scenario(antennas=4, users=3, distance_range=(1, 2))
h, _ = scenario.draw(SAMPLES, torch.Generator().manual_seed(0))

# %%
# A circuit's power times its slot is the ``circuit_energy`` of a ``System``. The transmit power is
# an unknown too, up to 1 W.


def rates_and_efficiency(x):
    shares = x["time"].softmax(-1)
    tau, slots = shares[..., 0], shares[..., 1:]
    beams = x["beams"] / x["beams"].norm(dim=(-2, -1), keepdim=True)
    system = wpcn.System(power=x["power"], circuit_energy=USER_CIRCUIT * slots)
    given = {"tau": tau, "slots": slots, "beams": beams * x["power"].sqrt()[..., None, None]}
    rates = wpcn.score(h, None, system, **given, access="tdma").user_rates
    return rates, rates.sum(-1) / (tau * x["power"] + STATIC_POWER)


bounds = {"power": (1e-3, 1)}
plain = wpcn.solve(h, method="tdma")
time = torch.cat([plain.tau[:, None], plain.airtime], -1).log()
start = {"time": time, "beams": plain.beams + h.sgn() / 20, "power": torch.ones_like(plain.tau)}
max_min = wpcn.maximise(lambda x: rates_and_efficiency(x)[0], start, bounds=bounds, least=True)
fair = wpcn.maximise(lambda x: rates_and_efficiency(x)[0].log().sum(-1), start, bounds=bounds)

# %%
# The floors are one more batch axis. The max-min design meets them all, so we start from it.

floors = torch.tensor(FLOORS, dtype=torch.float64)[:, None] * max_min.value


def with_floors(x):
    rates, efficiency = rates_and_efficiency(x)
    return efficiency, (rates / floors[..., None]).log()


start = {name: value.expand(len(FLOORS), *value.shape) for name, value in max_min.point.items()}
efficient = wpcn.maximise(with_floors, start, bounds=bounds)
print(max_min.status_counts(), fair.status_counts(), efficient.status_counts())

# %%
# **What you may claim.** Each design is a local optimum. All three problems can be made convex in
# :math:`\tau S`, so a convex solver can confirm that they are global.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
designs = {
    "Most efficient above a floor": efficient,
    "Proportional fairness": fair,
    "Max-min": max_min,
}
for place, (name, design) in enumerate(designs.items()):
    rates, efficiency = rates_and_efficiency(design.point)
    panel.plot(rates.amin(-1).mean(-1), efficiency.mean(-1), label=name, **wpcn.method_style(place))
panel.set(xlabel="Weakest user's throughput (bit/s/Hz)", ylabel="Energy efficiency (bit/J/Hz)")
panel.legend(frameon=False, fontsize=7)
plt.show()
