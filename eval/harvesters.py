"""Draws what a real harvester and unequal demands change, as PNG and PDF.

python eval/harvesters.py [--draws 200] [--out runs/harvesters]
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import wpcn_torch as wpcn

POWER = "2W"
DISTANCES = [0.75, 1, 1.5, 2, 2.5, 3, 4]
CURVES = {
    "linear": wpcn.LinearHarvester(0.5),
    "logistic": wpcn.LogisticHarvester("3.9mW", 1500, "2.2mW"),
    "clipped": wpcn.PiecewiseHarvester(["50uW", "2mW"], [0, "1mW"]),
}
THIN = {"linewidth": 1.1, "markersize": 3.5}


def rate_against_distance(panel, draws):
    """Mean rates by curve: of its optimum, and of the linear design's τ and beams under it."""
    generators = (torch.Generator().manual_seed(0) for _ in DISTANCES)
    h = torch.stack(
        [
            wpcn.Scenario(distances=d).draw(draws, g)[0]
            for d, g in zip(DISTANCES, generators, strict=True)
        ]
    )
    linear, found = wpcn.solve(h, system=wpcn.System(POWER)), {}
    for index, (name, curve) in enumerate(CURVES.items()):
        system, style = wpcn.System(POWER, harvester=curve), wpcn.method_style(index) | THIN
        best = wpcn.solve(h, system=system)
        if not (best.ok | (best.upper_bound == 0)).all():
            raise SystemExit(f"not every optimum was proved: {best.status_counts()}")
        # The uplink is balanced anew for what the users really harvest.
        naive = wpcn.UplinkLayer(system)(h, beams=linear.beams, tau=linear.tau)
        found[name] = best.rate.mean(-1), naive.rate.mean(-1)
        panel.plot(
            DISTANCES, found[name][0], **style | {"linestyle": "-"}, label=f"{name}, optimum"
        )
        if name != "linear":
            hollow = {"linestyle": ":", "markerfacecolor": "white"}
            panel.plot(DISTANCES, found[name][1], **style | hollow, label=f"{name}, linear design")
    panel.set(xlabel="Distance of every user (m)", ylabel="Mean rate (bit/s/Hz)", yscale="log")
    return found


def rate_region(panel, _draws):
    """The two users' rates along the boundary, traced by the ratio of their weights."""
    scenario = wpcn.Scenario(antennas=2, users=2, distances=[1.5, 2], angles=[0, 20])
    h = scenario.draw(1, torch.Generator().manual_seed(1))[0]
    turn = torch.linspace(0.003, torch.pi / 2 - 0.003, 61, dtype=torch.float64)
    weights, found = torch.stack([turn.cos(), turn.sin()], -1), {}
    system = wpcn.System(POWER, harvester=CURVES["logistic"], rate_weights=weights)
    for method, label in (("optimal", "MMSE receivers"), ("zf-joint", "ZF receivers")):
        found[method] = wpcn.solve(h, system=system, method=method).rate[:, None] * weights
        panel.plot(*found[method].T, **wpcn.method_style(method) | THIN, markevery=6, label=label)
    panel.set(
        xlabel="Rate of user 0 (bit/s/Hz)", ylabel="Rate of user 1 (bit/s/Hz)", xlim=0, ylim=0
    )
    return found


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("runs/harvesters"))
    args = parser.parse_args(words)
    if args.out.exists() and any(args.out.iterdir()):
        parser.exit(1, f"{args.out} is not empty; choose another folder with --out\n")
    results = []
    for draw in (rate_against_distance, rate_region):
        figure = Figure(figsize=(3.5, 2.7), layout="constrained")
        panel = figure.subplots()
        results.append(draw(panel, args.draws))
        panel.grid(alpha=0.3)
        panel.tick_params(labelsize=7)
        for label in (panel.xaxis.label, panel.yaxis.label):
            label.set_fontsize(8)
        panel.legend(fontsize=7)
        for kind in ("png", "pdf"):
            wpcn.save_figure(figure, args.out / f"{draw.__name__}.{kind}")
    print(f"wrote {args.out}")
    return results


if __name__ == "__main__":
    main()
