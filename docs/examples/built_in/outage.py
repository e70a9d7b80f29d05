r"""
Outage under imperfect CSI
==========================

*How often does a design made on estimated channels miss its rate?*

The access point knows only estimates :math:`\hat H` of the channel state information (CSI), and
designs for those. The outage is :math:`\Pr\{\min_k R_k < R_0\}` on the true :math:`H`. It depends
on what can still adapt once the truth shows, and papers differ in that. The design is that of Liu,
Zhang and Chua, *Multi-Antenna Wireless Powered Communication with Energy Beamforming*.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, ERROR, TARGET = 4000, "-10 dB", 0.5  # bit/s/Hz
generator = torch.Generator().manual_seed(0)
truth, _ = wpcn.Scenario(distance_range=(1, 3)).draw(SAMPLES, generator)
estimate, _ = wpcn.estimate_channels(truth, channel_error=ERROR, generator=generator)

# %%
# If the access point measures the uplink while the users send, only τ and the energy beams are
# fixed. The powers and the receivers are then redone on the truth, as ``compare`` does it.


def with_the_uplink_redone(design, truth):
    return wpcn.UplinkLayer(full_power=False)(truth, beams=design.beams, tau=design.tau).rate


# %%
# If nothing adapts, the powers and the receivers are frozen too. A user who has harvested too
# little for its planned power sends with what it has.


def frozen(design, truth):
    kept = {name: getattr(design, name) for name in ("tau", "beams", "powers", "receivers")}
    return wpcn.score(truth, **kept).rate


design = wpcn.solve(estimate)
rates = {
    "Perfect CSI": wpcn.solve(truth).rate,
    "Uplink redone": with_the_uplink_redone(design, truth),
    "Whole design frozen": frozen(design, truth),
}
print({name: round(float((rate < TARGET).double().mean()), 3) for name, rate in rates.items()})

# %%
# **What you may claim.** These are Monte Carlo estimates for a design that takes the estimate for
# the truth. Say which of the two cases you report. The method ``learned`` allows for the error.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
for place, (name, rate) in enumerate(rates.items()):
    panel.ecdf(rate, label=name, **wpcn.method_style(place) | {"marker": ""})
panel.set(xlabel="Target rate (bit/s/Hz)", ylabel="Outage probability", xlim=(0, 3), yscale="log")
panel.set_ylim(0.01, 1)
panel.legend(frameon=False)
plt.show()
