r"""
Secrecy with artificial noise
=============================

*The users that we power could eavesdrop. Can their energy beams jam them?*

The access point sends data on the beam :math:`v` to one far receiver with the channel :math:`h`.
Its energy beams :math:`W` carry artificial noise. Each near user :math:`k` must receive a given
power, and may listen. We maximise the secrecy rate

.. math::

    \min_k \; \log_2 \left( 1 + \frac{|h^H v|^2}{\|h^H W\|^2 + \sigma^2} \right)
    - \log_2 \left( 1 + \frac{|g_k^H v|^2}{\|g_k^H W\|^2 + \sigma^2} \right),

as Liu, Zhang and Chua do in *Secrecy Wireless Information and Power Transfer with MISO
Beamforming* (arXiv:1307.6110).
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, NOISE, SHARES = 8, 1e-6, (0.1, 0.3, 0.5, 0.7, 0.9)
generator = torch.Generator().manual_seed(0)
g, _ = wpcn.Scenario(antennas=4, users=3, distance_range=(1, 2)).draw(SAMPLES, generator)
h, _ = wpcn.Scenario(antennas=4, users=1, distances=4).draw(SAMPLES, generator)

# %%
# Each user's floor is a share of the most that 1 W can give to all of them, which ``least_power``
# knows. The first column of the beams is the data's.

energy = wpcn.least_power(g, 1e-3)
floors = torch.tensor(SHARES).double()[:, None, None] * 1e-3 / energy.power[:, None]


def secrecy(beams):
    beams = beams / beams.norm(dim=(-2, -1), keepdim=True)
    heard = (torch.cat([h, g], -1).mH @ beams).abs().square()
    rates = torch.log2(1 + heard[..., 0] / (heard[..., 1:].sum(-1) + NOISE))
    return rates[..., :1] - rates[..., 1:], {"received": heard[..., 1:, :].sum(-1) / floors - 1}


start = torch.cat([0.1 * h.sgn(), energy.beams / energy.power.sqrt()[:, None, None]], -1)
start = start.expand(len(SHARES), -1, -1, -1)
found = {
    "With artificial noise": wpcn.maximise(secrecy, start, least=True),
    "Without": wpcn.maximise(secrecy, start.sum(-1, keepdim=True), least=True),
}
print({name: each.status_counts() for name, each in found.items()})

# %%
# **What you may claim.** Each rate is achieved. With artificial noise, a semidefinite relaxation
# and a search over the eavesdroppers' SINR give the global optimum, and can confirm it. A draw with
# no feasible point, or no positive rate, counts as 0.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
for style, (name, each) in enumerate(found.items()):
    rates = each.value.where(each.feasible, 0).clamp(min=0)
    panel.plot(SHARES, rates.mean(-1), label=name, **wpcn.method_style(style))
panel.set(xlabel="Received power, as a share of the most", ylabel="Secrecy rate (bit/s/Hz)")
panel.legend(frameon=False)
plt.show()
