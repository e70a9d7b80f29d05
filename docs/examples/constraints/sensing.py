r"""
Sensing beside powering (ISAC)
==============================

*What does it cost if the energy beams must also light up radar targets?*

In integrated sensing and communication, the beampattern :math:`a(\theta)^H S a(\theta)` must reach
a floor at each target's angle, where :math:`a` is the array's steering vector. An isotropic
covariance gives :math:`P` at every angle. We maximise TDMA's max-min throughput under such floors.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, ANTENNAS, TARGET_DEGREES, FLOORS = 8, 8, (-50.0, 5.0, 40.0), (0.2, 0.8, 1.4, 2.0, 2.6)
scenario = wpcn.Scenario(antennas=ANTENNAS, users=3, distance_range=(1, 3))
h, _ = scenario.draw(SAMPLES, torch.Generator().manual_seed(0))
floors = torch.tensor(FLOORS, dtype=torch.float64)[:, None, None]
free = wpcn.solve(h, method="tdma")


def steering(degrees):
    """`(ANTENNAS, angles)` Of a line of antennas, half a wavelength apart."""
    sines = torch.as_tensor(degrees, dtype=torch.float64).deg2rad().sin()
    return torch.exp(1j * torch.pi * torch.arange(ANTENNAS)[:, None] * sines)


def pattern(beams, degrees):
    gains = (steering(degrees).mH @ beams).abs().square().sum(-1)
    return gains / beams.abs().square().sum((-2, -1))[..., None]


# %%
# The search starts from the optimum without sensing. Its unused beams are exactly 0, where their
# gradient is 0 too. ``maximise`` nudges such unknowns before it calls a point converged.


def rates_and_floors(x):
    shares, beams = x["time"].softmax(-1), x["beams"] / x["beams"].norm(dim=(-2, -1), keepdim=True)
    given = {"tau": shares[..., 0], "slots": shares[..., 1:], "beams": beams, "access": "tdma"}
    return wpcn.score(h, **given).user_rates, {"gain": pattern(beams, TARGET_DEGREES) / floors - 1}


start = {"time": torch.cat([free.tau[:, None], free.airtime], -1).log(), "beams": free.beams}
start = {name: each.expand(len(FLOORS), *each.shape) for name, each in start.items()}
found = wpcn.maximise(rates_and_floors, start, least=True)
print(found.status_counts())

# %%
# **What you may claim.** Each rate is achieved. The problem is convex in the time-weighted
# covariance, so a convex solver can confirm that these local optima are global.

plt.rc("font", size=8)
figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.6), layout="constrained")
left.plot(FLOORS, found.value.where(found.feasible, 0).mean(-1), **wpcn.method_style(0))
left.axhline(free.rate.mean(), color="black", linewidth=1)
left.set(xlabel="Floor on the beampattern (W)", ylabel="Max-min throughput (bit/s/Hz)")
angles = torch.linspace(-90, 90, 361)
right.plot(angles, pattern(free.beams[0], angles), color="black", label="Energy alone")
right.plot(angles, pattern(found.point["beams"][-1, 0], angles), label="With sensing")
right.plot(TARGET_DEGREES, [FLOORS[-1]] * len(TARGET_DEGREES), "kv", label="Targets")
right.set(xlabel="Angle (degrees)", ylabel="Beampattern (W)")
right.legend(frameon=False)
plt.show()
