r"""
Placing a power beacon, and movable antennas
============================================

*Where should the energy come from?*

We maximise the optimal max-min throughput :math:`R^\star(H(x), G(x))` over positions :math:`x`. In
line of sight that has many small maxima, so a search from a few starts often ends on a low one. A
grid is one batch for ``solve``, so we look at a grid first, and ascend from its best points. Bi and
Zhang study the first problem in *Placement Optimization of Energy and Information Access Points in
Wireless Powered Communication Networks*.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, ANTENNAS, RESTARTS, GRID = 8, 4, 16, 31
HALF_WAVELENGTH, TRACK = 0.164, 1.3  # metres
STOPS = 24  # on the track: three to half a wavelength, so that few maxima lie between them
system, generator = wpcn.System(noise="-70 dBm"), torch.Generator().manual_seed(0)
users = torch.tensor([2.0, -2.0]) + 4 * torch.rand(SAMPLES, 3, 2, generator=generator).double()
h = wpcn.channel_between(wpcn.antenna_array(ANTENNAS, HALF_WAVELENGTH), users, "915 MHz")


def from_a_grid(function, grid, bounds):
    """The best of the searches from the highest points of `grid` `(points, unknowns)`."""
    found = function(grid[:, None])
    values = found[0] if isinstance(found, tuple) else found
    starts = grid[values.topk(min(RESTARTS, len(grid)), 0).indices]
    return wpcn.maximise(function, starts, bounds=bounds, tol=1e-6).best(), values


# %%
# A beacon of four antennas hangs 2 m above the floor. Its coordinates may be tensors.


def with_beacon(spot):
    beacon = wpcn.antenna_array(4, HALF_WAVELENGTH, centre=(*spot.unbind(-1), 2), facing="z")
    return wpcn.solve(h, wpcn.channel_between(beacon, users, "915 MHz"), system).rate


low, high = torch.tensor([1.0, -3.0]).double(), torch.tensor([7.0, 3.0]).double()
across = torch.linspace(0, 1, GRID, dtype=torch.float64)
floor = low + (high - low) * torch.cartesian_prod(across, across)
beacon, on_the_floor = from_a_grid(with_beacon, floor, (low, high))

# %%
# Movable antennas slide along a track, and must stay half a wavelength apart.


def with_movable_antennas(y):
    array = torch.stack([0 * y, y], -1)
    rate = wpcn.solve(wpcn.channel_between(array, users, "915 MHz"), None, system).rate
    return rate, (y.diff() - HALF_WAVELENGTH).expand(*rate.shape, -1)


stops = torch.linspace(-TRACK / 2, TRACK / 2, STOPS, dtype=torch.float64)
layouts = torch.combinations(stops, ANTENNAS)
layouts = layouts[(layouts.diff() >= HALF_WAVELENGTH).all(-1)]
moved, _ = from_a_grid(with_movable_antennas, layouts, (-TRACK / 2, TRACK / 2))
print(beacon.status_counts(), moved.status_counts())

# %%
# **What you may claim.** Each place is the best of local searches from a grid. A maximum narrower
# than the grid can still be missed. Antennas are isotropic points, and the channels have no fading.

plt.rc("font", size=8)
figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.8), layout="constrained")
picture = left.pcolormesh(*floor.T.view(2, GRID, GRID), on_the_floor[:, 0].view(GRID, GRID))
figure.colorbar(picture, label="Max-min throughput (bit/s/Hz)")
left.plot(*users[0].T, "wo", markeredgecolor="black", label="Users")
left.plot(*beacon.point[0], "r*", markersize=9, label="Best beacon")
left.set(xlabel="x (m)", ylabel="y (m)")
left.legend(fontsize=7, loc="lower left")
right.plot(wpcn.solve(h, None, system).rate, moved.value, "k.")
right.axline((0, 0), slope=1, color="grey", linewidth=0.8)
right.set(xlabel="Fixed array (bit/s/Hz)", ylabel="Movable antennas (bit/s/Hz)")
plt.show()
