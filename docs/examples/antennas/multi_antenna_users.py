r"""
Users with several antennas (MIMO)
==================================

*What do more antennas at the users gain, with one rectifier and with one for each antenna?*

User :math:`k` has the channel matrix :math:`G_k`. With RF combining it adds its antennas before one
rectifier, and sends one stream. With DC combining it rectifies each antenna, harvests
:math:`\varepsilon \tau \,\mathrm{tr}(G_k^H S G_k)`, and sends several streams in its TDMA slot at
:math:`t_k \log_2 \det(I + G_k Q_k G_k^H / \sigma^2)`. Shen and Clerckx compare the two receivers in
*Beamforming Optimization for MIMO Wireless Power Transfer with Nonlinear Energy Harvesting: RF
Combining versus DC Combining*.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, USER_ANTENNAS, USERS = 8, (1, 2, 3, 4), 3
system = wpcn.System(noise="-60 dBm")


def draw(antennas):
    """`(SAMPLES, USERS, 4, antennas)` in Rayleigh fading, at 2 m."""
    scenario = wpcn.Scenario(antennas=4, users=antennas, distances=2, rician_factor=0)
    links, _ = scenario.draw(SAMPLES * USERS, torch.Generator().manual_seed(0))
    return links.unflatten(0, (SAMPLES, USERS))


# %%
# A combiner and a precoder turn each user into one antenna. So one stream is a search over
# ``solve``, which starts from each user's strongest mode.


def one_stream(links):
    def rate(x):
        h, g = ((links @ (w / w.norm(dim=-2, keepdim=True)))[..., 0].mT for w in x.values())
        return wpcn.solve(h, g, system, "tdma").rate

    strongest = torch.linalg.svd(links).Vh.mH[..., :1]
    return wpcn.maximise(rate, {"precoder": strongest, "combiner": strongest})


# %%
# Several streams are outside the built-in model, so we write their rates. The best :math:`Q_k`
# sends on the channel's singular modes, which leaves each mode's share of the user's energy.


def several_streams(links):
    gains = torch.linalg.svdvals(links).square() / system.noise

    def rates(x):
        time, beams = x["time"].softmax(-1), x["beams"] / x["beams"].norm(dim=(1, 2), keepdim=True)
        received = system.power * (links.mH @ beams[:, None]).abs().square().sum((-2, -1))
        powers = system.efficiency * time[:, :1] * received / time[:, 1:]
        snr = gains * powers[..., None] * x["modes"] / x["modes"].sum(-1, keepdim=True)
        return time[:, 1:] * (1 + snr).log2().sum(-1)

    time, beams = torch.zeros(SAMPLES, 1 + USERS).double(), links.sum(-1).mT.sgn()
    start = {"time": time, "beams": beams, "modes": torch.full_like(gains, 0.5)}
    return wpcn.maximise(rates, start, bounds={"modes": (0, None)}, least=True)


designs = {"DC combining, several streams": several_streams, "RF combining, one stream": one_stream}
found = {name: [design(draw(n)) for n in USER_ANTENNAS] for name, design in designs.items()}
print({name: [each.status_counts() for each in results] for name, results in found.items()})

# %%
# **What you may claim.** One stream is a local optimum. The problem with several streams is convex
# in :math:`\tau S`, and the search has as many beams as users, so expect its global optimum. The
# harvester is linear; a non-linear one favours RF combining more.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
for place, (name, results) in enumerate(found.items()):
    means = [each.value.mean() for each in results]
    panel.plot(USER_ANTENNAS, means, label=name, **wpcn.method_style(place))
panel.set(xlabel="Antennas at each user", ylabel="Max-min throughput (bit/s/Hz)")
panel.set_xticks(USER_ANTENNAS)
panel.legend(frameon=False, fontsize=7)
plt.show()
