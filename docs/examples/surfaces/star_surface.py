r"""
A STAR-RIS with coupled phases
==============================

*What does it cost that a surface's two sides cannot be set apart?*

Each element of a simultaneously transmitting and reflecting surface has a coefficient :math:`r` for
the users in front, and :math:`t` for those behind. It conserves energy, :math:`|r|^2 + |t|^2 = 1`.
A passive element also keeps their phases a quarter turn apart, :math:`\mathrm{Re}(r t^*) = 0`, as
Liu, Mu, Schober and Poor derive in *Simultaneously Transmitting and Reflecting (STAR)-RISs: A
Coupled Phase-Shift Model* (arXiv:2110.02374). Both are equalities.
"""

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, RESTARTS, ELEMENTS = 8, 1, (8, 16, 24)
SIDES = torch.tensor([0, 0, 1, 1])  # of each user: in front, or behind
generator = torch.Generator().manual_seed(0)


def fading(rows, columns, metres):
    scenario = wpcn.Scenario(antennas=rows, users=columns, distances=metres, rician_factor=0)
    return scenario.draw(SAMPLES, generator)[0]


direct = fading(4, len(SIDES), 8)
into, out = fading(4, max(ELEMENTS), 1), fading(max(ELEMENTS), len(SIDES), 1)

# %%
# The unknowns are the coefficients ``(..., elements, 2)``, and ``solve`` does all the rest.


def rate(sides):
    count = sides.shape[-2]
    return wpcn.solve(direct + into[..., :count] @ (sides[..., SIDES] * out[:, :count])).rate


def independent(sides):
    return rate(sides), {"energy": sides.abs().square().sum(-1) - 1}


def coupled(sides):
    value, slacks = independent(sides)
    return value, slacks | {"phase": (sides[..., 0] * sides[..., 1].conj()).real}


found = {"Independent phases": [], "Coupled phases": []}
for count in ELEMENTS:
    shape = RESTARTS, SAMPLES, count, 1
    phases = torch.randn(shape, dtype=torch.complex128, generator=generator).sgn()
    start = phases * torch.tensor([1, 1j]) / 2**0.5
    tied = wpcn.maximise(coupled, start, equalities=["energy", "phase"])
    found["Coupled phases"].append(tied.best())
    found["Independent phases"].append(
        wpcn.maximise(independent, tied.point, equalities=["energy"]).best()
    )
    print(count, "elements:", tied.status_counts())

# %%
# **What you may claim.** Both curves are achieved, at local optima. The free search starts from the
# coupled one's end, so it is never lower. Neither is an upper bound.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
for style, (name, each) in enumerate(found.items()):
    means = [one.value.where(one.feasible, 0).mean() for one in each]
    panel.plot(ELEMENTS, means, label=name, **wpcn.method_style(style))
panel.set(xlabel="Elements", ylabel="Max-min throughput (bit/s/Hz)", xticks=ELEMENTS)
panel.legend(frameon=False)
plt.show()
