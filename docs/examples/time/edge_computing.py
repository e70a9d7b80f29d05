r"""
Edge computing with binary offloading (MEC)
===========================================

*Which wireless powered devices should offload their computing?*

In mobile edge computing (MEC), a device with the power gain :math:`h_k` harvests
:math:`E_k = \varepsilon P h_k \tau`. It computes by itself at :math:`(E_k / \kappa)^{1/3} / \phi`
bit/s, or offloads in a slot :math:`t_k` at
:math:`(B / v)\, t_k \log_2(1 + E_k h_k / (\sigma^2 t_k))`. We maximise the weighted sum over the
modes, :math:`\tau` and the slots. The problem is from Bi and Zhang, *Computation Rate Maximization
for Wireless Powered Mobile-Edge Computing with Binary Computation Offloading*, and the constants
are those of Huang, Bi and Zhang's DROO.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, DEVICES, DISTANCES = 16, 10, (2.5, 3.0, 3.5, 4.0, 4.5, 5.0)
HARVEST, NOISE = 0.7 * 3, 1e-10  # εP and σ², in watts
CHIP, CYCLES_PER_BIT, BANDWIDTH, OVERHEAD = 1e-26, 100, 2e6, 1.1  # κ, φ, B and v


def best_rate(gains, offloads):
    """For given modes `(..., devices)`. The problem in τ and the slots is concave."""
    weights = 1 + 0.5 * (torch.arange(gains.shape[-1]) % 2)

    def rate(x):
        taken = x * torch.nn.functional.pad(offloads, (1, 0), value=True)
        energy, slots = HARVEST * gains * x[..., :1], x[..., 1:]
        local = (energy / CHIP) ** (1 / 3) / CYCLES_PER_BIT
        sent = BANDWIDTH / OVERHEAD * slots * (1 + energy * gains / (NOISE * slots)).log2()
        return (weights * sent.where(offloads, local)).sum(-1), 1 - taken.sum(-1, keepdim=True)

    start = torch.full((*offloads.shape[:-1], 1 + gains.shape[-1]), 0.1, dtype=torch.float64)
    return wpcn.maximise(rate, start, bounds=(1e-9, 1)).value


# %%
# The modes are discrete, so we flip one device at a time while that gains. All the flips of all the
# draws are one batch.


def best_modes(gains):
    """The rate, and who offloads."""
    offloads = gains > gains.median(-1, keepdim=True).values
    flips = torch.eye(gains.shape[-1], dtype=torch.bool)
    best = best_rate(gains, offloads)
    while True:
        found, flip = best_rate(gains, offloads ^ flips[:, None]).max(0)
        if not (gains_more := found > best * (1 + 1e-8)).any():
            return best, offloads
        offloads, best = offloads ^ (flips[flip] & gains_more[:, None]), found.maximum(best)


rates = {"Best modes": [], "All offload": [], "All compute locally": []}
for distance in DISTANCES:
    model = {"path_loss_exponent": 2.8, "reference_gain": 1.5e-4, "rician_factor": 0}
    scenario = wpcn.Scenario(antennas=1, users=DEVICES, distances=distance, **model)
    gains = scenario.draw(SAMPLES, torch.Generator().manual_seed(0))[0][:, 0].abs().square()
    modes = [torch.full_like(gains, mode, dtype=torch.bool) for mode in (True, False)]
    found = [best_modes(gains)[0], *(best_rate(gains, each) for each in modes)]
    for curve, values in zip(rates.values(), found, strict=True):
        curve.append(values.mean() / 1e6)

# %%
# **What you may claim.** For its modes, each rate is the optimum. No single flip improves the
# modes, but that does not prove them best. To prove it, pass all :math:`2^K` as one batch.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
for place, (name, curve) in enumerate(rates.items()):
    panel.plot(DISTANCES, curve, label=name, markersize=4, **wpcn.method_style(place))
panel.set(xlabel="Distance (m)", ylabel="Weighted computation rate (Mbit/s)")
panel.legend(frameon=False)
plt.show()
