r"""
A UAV that powers and serves its users
======================================

*Which path should a drone fly, if its users send with the energy that it brings them?*

The UAV flies at a fixed height, with a top speed, and ends where it began. In each slot it sends
energy for a share of the time, and then the users send in turn, from batteries that start empty.
The links are line of sight. We maximise the least mean rate over the path, the times and the
energies. Xie, Xu and Zhang pose this in *Throughput Maximization for UAV-Enabled Wireless Powered
Communication Networks* (arXiv:1801.04545).
"""

import matplotlib.pyplot as plt
import torch
from torch.nn.functional import pad

import wpcn_torch as wpcn

SAMPLES, SLOTS, USERS = 4, 30, 3
HEIGHT, RANGE = 5.0, 90.0  # metres; the range is what its top speed covers in the mission
MOST_STEP = RANGE / SLOTS
POWER, EFFICIENCY, NOISE, GAIN_AT_1_M = 10.0, 0.6, 1e-12, 1e-3
SNR = EFFICIENCY * POWER * (GAIN_AT_1_M / HEIGHT**2) ** 2 / NOISE  # of a user right below
generator = torch.Generator().manual_seed(0)
users = 30 * torch.rand(SAMPLES, USERS, 2, generator=generator, dtype=torch.float64) - 15

# %%
# Gains are shares of the gain right below the UAV, and energies shares of what a slot there gives.
# The batteries and the data sent so far are unknowns. A ``cumsum`` or a ``mean`` would be shorter,
# but a row that ties many slots together makes each of IPOPT's steps several times dearer.


def gains_along(path):
    return HEIGHT**2 / (HEIGHT**2 + (path[:, :, None] - users[:, None]).square().sum(-1))


def change(state):
    return pad(state, (0, 0, 1, 0)).diff(dim=-2)


def mission(x):
    gains, charging, slots = gains_along(x["path"]), x["time"][..., :1], x["time"][..., 1:]
    rates = slots * torch.log2(1 + SNR * gains * x["spent"] / slots)
    steps = pad(x["path"], (0, 0, 1, 1)).diff(dim=-2)  # from the origin, and back to it
    return x["sent"][:, -1] / SLOTS, {
        "speed": 1 - steps.square().sum(-1) / MOST_STEP**2,
        "time": 1 - x["time"].sum(-1),
        "energy": charging * gains - x["spent"] - change(x["battery"]),
        "data": rates - change(x["sent"]),
    }


turn = torch.linspace(0, 2 * torch.pi, SLOTS + 2, dtype=torch.float64)[1:-1]
circle = 5 * torch.stack([1 - turn.cos(), turn.sin()], -1).expand(SAMPLES, -1, -1)
start = {
    "path": circle,
    "time": torch.full((SAMPLES, SLOTS, 1 + USERS), 1 / (1 + USERS), dtype=torch.float64),
    "spent": 0.1 * gains_along(circle),
    "battery": 0.1 * gains_along(circle),
    "sent": torch.ones_like(gains_along(circle)).cumsum(-2),
}
bounds = {"time": (1e-7, 1), "spent": (0, None), "battery": (0, None)}
flown, circling = (
    wpcn.maximise(mission, start, bounds=bounds | held, least=True, method="ipopt")
    for held in ({}, {"path": (circle, circle)})
)
print(flown.status_counts(), f"{flown.value.mean() / circling.value.mean():.2f} times the circle's")

# %%
# **What you may claim.** The path is a local optimum. On any one path the problem is convex, so
# the times and the energies are the best for it. Another start may find a better round trip.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 3), layout="constrained")
for style, (name, found) in enumerate({"Optimised": flown, "A circle": circling}.items()):
    path = pad(found.point["path"][0], (0, 0, 1, 1))
    label = f"{name}: {found.value[0]:.2f} bit/s/Hz"
    panel.plot(*path.T, label=label, markersize=3, **wpcn.method_style(style))
panel.plot(*users[0].T, "k^", label="Users")
panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
panel.legend(frameon=False, fontsize=7)
plt.show()
