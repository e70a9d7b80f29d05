"""Regenerates the numerical results of Liu, Zhang and Chua, and tests each of their claims.

    python eval/paper.py [--out DIR] [--draws 2000]

Writes five figures as PNG and PDF, their numbers as CSV, and claims.md.
"""

import argparse
import csv
import math
from pathlib import Path

import matplotlib
import torch
from matplotlib.figure import Figure

import wpcn_torch as wpcn

PUBLISHED_MW = {
    "budgets": [0.4913, 0.6869, 0.3168, 0.6199],
    "powers": [0.0846, 0.0987, 0.2547, 0.6199],
}
STYLE = {
    "font.size": 8,
    "figure.titlesize": 8,
    "legend.fontsize": 6.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
}
ANGLES = (-45, -15, 15, 45)
RATE = "Max-min throughput (bit/s/Hz)"
LABELS = {
    "optimal": "Optimal (MMSE)",
    "learned": "Learned predictor",
    "zf-joint": "ZF, joint (suboptimal 1)",
    "zf-separate": "ZF, separate (suboptimal 2)",
    "zf-random": "ZF, random beam",
}


def new_figure(title, xlabel, ylabel, panels=1):
    """One column of a journal wide, with its panels one under the other."""
    figure = Figure(figsize=(3.5, 2.3 * panels + 0.3), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(panels, squeeze=False)[:, 0]
    for panel in axes:
        panel.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
        panel.grid(alpha=0.3)
    return figure, *axes


def save(out, name, figure, columns):
    for kind in ("png", "pdf"):
        wpcn.save_figure(figure, out / f"{name}.{kind}")
    with (out / f"{name}.csv").open("w", newline="") as stream:
        rows = zip(
            *(torch.as_tensor(values, dtype=torch.float64).tolist() for values in columns.values()),
            strict=True,
        )
        csv.writer(stream).writerows([list(columns), *rows])


def has_one_peak(values):
    return bool((values.diff().sign().diff() != 0).sum() == 1 and values[1] > values[0])


def rate_against_tau(out):
    tau = torch.arange(1, 100, dtype=torch.float64) / 100
    mmse, zf = (
        wpcn.solve(wpcn.paper_channel(), method=m, tau=tau).rate for m in ("optimal", "zf-joint")
    )
    figure, panel = new_figure(
        "Throughput against the downlink share", "Downlink share τ of the block", RATE
    )
    panel.plot(tau, mmse, label="MMSE receivers", markevery=10, **wpcn.method_style("optimal"))
    panel.plot(tau, zf, label="ZF receivers", markevery=(5, 10), **wpcn.method_style("zf-joint"))
    panel.legend()
    save(out, "1_rate_against_tau", figure, {"tau": tau, "mmse_rate": mmse, "zf_rate": zf})
    peaks = f"they peak at τ = {tau[mmse.argmax()]:.2f} and {tau[zf.argmax()]:.2f}"
    yield (
        "On the example, both rates rise and then fall with τ",
        has_one_peak(mmse) and has_one_peak(zf),
        peaks,
    )
    lead = (mmse / zf - 1).aminmax()
    yield "MMSE beats ZF at every τ", lead.min > 0, f"by {lead.min:.2%} to {lead.max:.1%}"


def convergence(out):
    h = wpcn.paper_channel()
    best = wpcn.solve(h, tau=0.5).rate
    figure, objective, gap = new_figure(
        "Algorithm 1 at τ = 0.5",
        "Iteration (0 is the starting beam)",
        "Objective max ρ(Aₖ) = 1/SINR",
        2,
    )
    columns, needed = {"iteration": range(7)}, {}
    for index, (start, weights) in enumerate(
        {"equal": "αₖ = 1", "weighted": "αₖ = 1/(‖hₖ‖²‖gₖ‖²)"}.items()
    ):
        history = wpcn.solve(h, method="alternating", tau=0.5, start=start, tol=1e-9).history
        history = history[torch.arange(7).clamp(max=len(history) - 1)]
        rate = 0.5 * torch.log2(1 + 1 / history)
        objective.semilogy(history, label=weights, **wpcn.method_style(index))
        gap.semilogy((1 - rate / best).clamp(min=1e-9), **wpcn.method_style(index))
        columns |= {f"{start}_objective": history, f"{start}_rate": rate}
        needed[start] = int((rate < best * (1 - 1e-6)).sum())
    gap.set_ylabel("Relative gap (floor 1e-9)")
    objective.legend(title="Starting weights")
    save(out, "2_convergence", figure, columns)
    counts = "it is within 1e-6 after {equal} from equal weights, and {weighted} from weighted"
    yield (
        "Algorithm 1 needs only 4 or 5 iterations",
        max(needed.values()) <= 5,
        counts.format(**needed),
    )
    equal, weighted = columns["equal_rate"], columns["weighted_rate"]
    first = f"it starts at {weighted[0]:.3f} against {equal[0]:.3f} bit/s/Hz"
    yield "The weighted start is the better one", weighted[0] > equal[0], first
    fewer = f"{needed['weighted']} against {needed['equal']}"
    yield "It therefore needs fewer iterations", needed["weighted"] < needed["equal"], fewer
    history = columns["equal_objective"]
    yield (
        "The objective rises at each step",
        history[-1] > history[0],
        f"it goes from {history[0]:.4f} to {history[-1]:.4f}",
    )


def power_table(out):
    solutions = {
        "optimal": wpcn.solve(wpcn.paper_channel(), tau=0.5),
        "alternating": wpcn.solve(wpcn.paper_channel(), method="alternating", tau=0.5),
        "as_printed": wpcn.solve(wpcn.paper_channel(as_printed=True), tau=0.5),
    }
    bars = {
        "published": ("Published", "white", ""),
        "optimal": ("optimal", wpcn.method_style("optimal")["color"], ""),
        "alternating": ("alternating", wpcn.method_style("alternating")["color"], "//"),
        "as_printed": ("optimal, channel as printed", "0.8", ".."),
    }
    figure, *panels = new_figure("Budgets and powers at τ = 0.5", "User", "", 2)
    users, errors = torch.arange(1, 5), dict.fromkeys(solutions, 0.0)
    columns = {"user": users}
    for panel, (field, published) in zip(panels, PUBLISHED_MW.items(), strict=True):
        values = {"published": torch.tensor(published, dtype=torch.float64)}
        values |= {name: 1e3 * getattr(solution, field) for name, solution in solutions.items()}
        for slot, (name, (label, colour, hatch)) in enumerate(bars.items()):
            drawn = panel.bar(
                users.numpy() + 0.21 * (slot - 1.5),
                values[name].numpy(),
                0.21,
                label=label,
                color=colour,
                hatch=hatch,
                edgecolor="black",
            )
            panel.bar_label(drawn, fmt="%.4f", rotation=90, padding=2, fontsize=6)
            columns[f"{field}_mw_{name}"] = values[name]
        for name in solutions:
            errors[name] = max(
                errors[name], float((values[name] / values["published"] - 1).abs().max())
            )
        panel.set(
            xticks=users,
            ylim=(0, 1.25),
            ylabel=f"{'Budget' if field == 'budgets' else 'Transmit power'} (mW)",
        )
    panels[1].legend(loc="upper left")
    save(out, "3_power_table", figure, columns)
    worst = max(errors["optimal"], errors["alternating"])
    yield (
        "The power table, with the channel's sign corrected",
        worst < 0.005,
        f"both exact methods are within {worst:.2%}",
    )
    yield (
        "The power table, with the channel as printed",
        errors["as_printed"] < 0.005,
        f"off by up to {errors['as_printed']:.0%}",
    )
    used = solutions["optimal"].powers / solutions["optimal"].budgets
    shares = "they use " + ", ".join(f"{share:.0%}" for share in used)
    yield "Users 1 to 3 should not spend their whole budgets", bool((used[:3] < 0.99).all()), shares


def rate_against_antennas(out):
    h, antennas = wpcn.paper_channel(), range(1, 7)
    spatial = torch.stack([wpcn.solve(h[:count]).rate for count in antennas])
    tdma = wpcn.solve(h[:1], method="tdma").rate
    figure, panel = new_figure("Throughput against the active antennas", "Active antennas M", RATE)
    panel.plot(
        antennas, spatial, label="Optimal, all users at once", **wpcn.method_style("optimal")
    )
    panel.plot(
        [1], [tdma], label="TDMA", markersize=8, **wpcn.method_style("tdma") | {"linestyle": ""}
    )
    panel.legend()
    save(
        out,
        "4_rate_against_antennas",
        figure,
        {"antennas": antennas, "optimal_rate": spatial, "tdma_rate": [tdma] + [math.nan] * 5},
    )
    curve = torch.cat([tdma[None], spatial[1:]])
    yield (
        "The rate rises with each antenna",
        bool((curve.diff() > 0).all()),
        f"from {tdma:.3f} (TDMA) to {spatial[-1]:.3f} bit/s/Hz",
    )


def rate_against_distance(out, draws):
    distances = torch.arange(2, 11, dtype=torch.float64) / 2
    rates = {method: [] for method in LABELS}
    for distance in distances.tolist():
        # The same fading at every distance.
        h, _ = wpcn.Scenario(distances=distance, angles=ANGLES).draw(
            draws, torch.Generator().manual_seed(0)
        )
        for method, found in rates.items():
            seeded = (
                {"generator": torch.Generator().manual_seed(1)} if method == "zf-random" else {}
            )
            found.append(wpcn.solve(h, method=method, **seeded).rate)
    title = f"Means of {draws} draws, with 95% confidence intervals"
    figure, linear, logarithmic = new_figure(title, "Distance of every user (m)", RATE, 2)
    columns, mean = {"distance_m": distances}, {}
    for method, label in LABELS.items():
        spread, mean[method] = torch.std_mean(torch.stack(rates[method]), -1)
        margin, style = 1.96 * spread / math.sqrt(draws), wpcn.method_style(method)
        # The predictor lies on top of the optimum, so its markers are hollow.
        hollow = {"markerfacecolor": "none", "markersize": 6} if method == "learned" else {}
        for panel in (linear, logarithmic):
            panel.plot(distances, mean[method], label=label, **style, **hollow)
            panel.vlines(distances, mean[method] - margin, mean[method] + margin, style["color"])
        columns |= {f"{method}_rate": mean[method], f"{method}_ci95": margin}
    logarithmic.set_yscale("log")
    linear.legend(handlelength=3.5)
    save(out, "5_rate_against_distance", figure, columns)
    best, joint, separate, random = (
        mean[m] for m in ("optimal", "zf-joint", "zf-separate", "zf-random")
    )
    falls = all(bool((values.diff() < 0).all()) for values in mean.values())
    yield (
        "Every rate falls steeply with distance",
        falls,
        f"the optimum from {best[0]:.2f} at 1 m to {best[-1]:.3f} bit/s/Hz at 5 m",
    )
    yield (
        "MMSE beats every ZF design at every distance",
        bool((best > torch.stack([joint, separate, random])).all()),
        f"suboptimal 1 gets {joint[-1] / best[-1]:.1%} of it at 5 m",
    )
    for name, close in (("1", joint[0] / best[0]), ("2", separate[0] / best[0])):
        yield (
            f"At short range suboptimal {name} is very close to the optimum",
            close > 0.95,
            f"{close:.1%} of it at 1 m",
        )
    one, two = (
        wpcn.solve(wpcn.paper_channel(), method=m).rate for m in ("zf-joint", "zf-separate")
    )
    averages = f"{separate[2]:.2f} against {joint[2]:.2f} on average at 2 m, "
    averages += f"though {two:.3f} against {one:.3f} on the example channel"
    yield (
        "Suboptimal 2 is very close to suboptimal 1",
        bool((separate > 0.95 * joint).all()),
        averages,
    )
    loss = (random / separate).aminmax()
    yield (
        "A random beam is much worse",
        loss.max < 0.95,
        f"{loss.min:.0%} to {loss.max:.0%} of suboptimal 2",
    )


@matplotlib.rc_context(STYLE)
def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--out", type=Path, default=Path("runs/paper"), help="a new or empty folder"
    )
    parser.add_argument("--draws", type=int, default=2000, help="per distance")
    args = parser.parse_args(words)
    out = args.out
    if out.is_file() or any(out.glob("*")):
        parser.exit(1, f"{out} already exists; choose another folder with --out\n")
    if args.draws < 2:
        parser.error("a confidence band needs 2 draws or more")
    out.mkdir(parents=True, exist_ok=True)
    lines = ["| Claim | Held | Measured |", "|---|---|---|"]
    for claims in (
        rate_against_tau(out),
        convergence(out),
        power_table(out),
        rate_against_antennas(out),
        rate_against_distance(out, args.draws),
    ):
        lines += [
            f"| {claim} | {'yes' if held else '**no**'} | {measured} |"
            for claim, held, measured in claims
        ]
    (out / "claims.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print("\n".join(lines), f"\nThe figures and their numbers are in {out}", sep="\n")


if __name__ == "__main__":
    main()
