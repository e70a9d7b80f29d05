r"""
A small paper
=============

*How do I get a whole results section from one script?*

The new scheme tunes the phases of a reflecting surface (RIS) for the max-min rate. Each point is
stored as it ends, so you can kill the script and run it again. If you change it, change ``OUT``.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

SAMPLES, OUT = 200, Path("runs/small_paper")
POWERS_DBM, ELEMENTS = (20, 25, 30, 35, 40), (8, 16, 32, 64)


def study(dbm=30, elements=32):
    """Return each scheme's rates, and the search of the proposed one."""
    generator, system = torch.Generator().manual_seed(0), wpcn.System(f"{dbm} dBm", noise="-70 dBm")

    def rayleigh(rows, columns, loss_db):
        fading = torch.randn(SAMPLES, rows, columns, dtype=torch.complex128, generator=generator)
        return fading * 10 ** (-loss_db / 20)

    def rate(phases):
        return wpcn.solve(wpcn.surface_channel(*links, phases), system=system).rate

    direct = rayleigh(4, 3, 50)  # 4 antennas and 3 users; drawn first, so that all points share it
    links = direct, rayleigh(4, elements, 38), rayleigh(elements, 3, 38)
    start = 2 * torch.pi * torch.rand(SAMPLES, elements, dtype=torch.float64, generator=generator)
    search = wpcn.maximise(rate, start, tol=1e-4)
    rates = {"Proposed": search.value, "Random RIS": rate(start)}
    for name, method in {"No RIS": "optimal", "No RIS, ZF": "zf-joint"}.items():
        rates[name] = wpcn.solve(direct, system=system, method=method).rate
    return rates, search


def sweep(name, label, values):
    def point(value):
        return study(**{name: value})[0]

    return wpcn.Sweep.run(label, values, point, OUT / name, resume=True, math=True, progress=True)


by_power = sweep("dbm", r"Transmit power $P_\max$ (dBm)", POWERS_DBM)
by_size = sweep("elements", "Elements $N$", ELEMENTS)
(OUT / "table.tex").write_text(by_power.to_latex(), "utf-8")
print(by_power)

# %%
# **What you may claim.** The proposed phases are a local optimum from one start, so their curve is
# a lower bound on what the surface allows. Every other choice is optimal for its scheme.

plt.rcParams.update({"font.size": 8, "figure.figsize": (3.5, 2.6)})  # one column of a journal
axes = {name: plt.subplots(layout="constrained")[1] for name in ("power", "size", "cdf", "search")}
by_power.plot(axes["power"])
by_size.plot(axes["size"])
axes["size"].set_xscale("log", base=2)
by_power.plot_cdf(30, axes["cdf"])
history = study()[1].history.mean(0)[:60]
axes["search"].plot(history, markevery=10, markersize=3.5, **wpcn.method_style("Proposed"))
axes["search"].set(xlabel="Evaluations of the rate", ylabel="Mean rate (bit/s/Hz)")
for name, ax in axes.items():
    wpcn.save_figure(ax.figure, OUT / f"{name}.pdf", overwrite=True)
plt.show()
