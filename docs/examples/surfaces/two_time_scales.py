r"""
Two time scales: where to put a surface
=======================================

*A surface is placed once, but its phases follow the fading. Where should it stand?*

.. math::

    \max_x \; \mathbb{E}\left[ \max_\theta R^\star\big(H(x, \theta)\big) \right]

With ``differentiable=True``, the inner maximum has a gradient in :math:`x`, so an outer search can
ascend it. Zhao, Wu, Zhao and Zhang split a surface's design in this way in *Intelligent Reflecting
Surface Enhanced Wireless Networks: Two-Timescale Beamforming Optimization*.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, DRAWS, ELEMENTS, GRID = 2, 8, 16, 13
WALL = 0.5, 5.5  # the surface slides between these x, in metres
system, generator = wpcn.System(power="40 dBm", noise="-90 dBm"), torch.Generator().manual_seed(0)
users = torch.tensor([4.0, -1.0]) + torch.rand(SAMPLES, 1, 2, 2, generator=generator).double()
array = wpcn.antenna_array(4, 0.164)
fading = [
    torch.randn(SAMPLES, DRAWS, *shape, dtype=torch.complex128, generator=generator)
    for shape in ((4, ELEMENTS), (ELEMENTS, 2))
]
blocked = torch.zeros(4, 2, dtype=torch.complex128)

# %%
# The fading is drawn once, so that the mean rate is a smooth function of the place. Each inner
# search starts with the phases that focus on one user, and we keep the best.


def best_phases(x, starts=None):
    """For each draw, with the surface at `x` `(..., SAMPLES)`."""
    surface = wpcn.antenna_array((4, ELEMENTS // 4), 0.164, centre=(x[..., None], 1, 0), facing="y")
    into, out = (
        wpcn.channel_between(*pair, "915 MHz", rician_factor=10, scatter=scatter)
        for pair, scatter in zip(((array, surface), (surface, users)), fading, strict=True)
    )

    def rate(phases):
        h = wpcn.surface_channel(blocked, into, out, phases)
        return wpcn.solve(h.flatten(0, -3), None, system).rate.view(h.shape[:-2])

    if starts is None:
        starts = -(into[..., 0, :, None] * out).angle().movedim(-1, 0).detach()
    return wpcn.maximise(rate, starts, differentiable=True).best()


def mean_rate(x):
    return best_phases(x).value.mean(-1)


# %%
# A surface does best near either end of the link, so the outer search starts all along the wall.

starts = torch.linspace(*WALL, 4, dtype=torch.float64)[:, None].expand(-1, SAMPLES)
placed = wpcn.maximise(mean_rate, starts, bounds=WALL, tol=1e-4, max_iterations=30).best()
print(placed.point, placed.status_counts())

# %%
# **What you may claim.** The place is a local optimum of the mean over these draws, each with a
# local optimum of its phases. Where the best inner maximum changes, the mean has a corner or a step
# that the gradient does not show. Score the place on fresh draws before you report its rate.

grid = torch.linspace(*WALL, GRID, dtype=torch.float64)
swept = mean_rate(grid[:, None].expand(-1, SAMPLES)).detach()
plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
for place, rates in enumerate(swept.T):
    panel.plot(grid, rates, label=f"Layout {place + 1}", markersize=3, **wpcn.method_style(place))
panel.plot(placed.point, placed.value, "k*", markersize=9, label="Found by the search")
panel.set(xlabel="Position of the surface (m)", ylabel="Mean max-min throughput (bit/s/Hz)")
panel.legend(frameon=False, fontsize=7)
plt.show()
