"""A trained predictor beside the optimum, the paper's `alternating` and the zero-forcing designs.

    python eval/against_optimal.py RUN [--samples 1000] [--out FOLDER]

It compares their rates and times, and how well the rate's gradient in the channels agrees with the
optimum's. It tests in the run's own setting: its channels, system, fixed τ and observation.
"""

import argparse
import sys
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from trained_runs import load_runs

import wpcn_torch as wpcn

ZERO_FORCING = ("zf-joint", "zf-separate", "zf-random")
LEAST_SHOWN = 1e-9  # on a logarithmic axis


def parse(words):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("run", type=Path, help="a run's folder, a folder of runs, a .ckpt or a .safetensors file")
    add("--network", help="the import path of a neural network of your own")
    add("--script", type=Path, help="the training script, if it defines the network or observe")
    add("--source", type=int, default=0, help="which of the run's sources, counting from 0")
    add("--data", type=Path, help="the folder that the run's paths to channels are relative to")
    add("--samples", type=int, default=1000, help="how many channel realisations")
    add("--slow-samples", type=int, default=32, help="of those, for `alternating`")
    add("--seed", type=int, default=0, help="of the channels")
    add("--out", type=Path, help="a new folder (default: one under runs/)")
    return parser.parse_args(words)


def solvers_of(methods, predictors):
    """By name, a function of h, g, the system and τ."""

    def by_method(method, h, g, system, tau):
        return wpcn.solve(h, g, system, method, tau)

    solvers = {method: partial(by_method, method) for method in methods}
    return solvers | {name: predictor.solve for name, predictor in predictors.items()}


def row_of(name, test):
    """A table's name for a method. Plain `optimal` is always the one that chooses τ."""
    return f"{name} at fixed τ" if test.tau is not None and name in wpcn.METHODS else name


def compare(test, methods, predictors, seed):
    """The comparison of `methods`, of which the first is the reference, and the `predictors`."""
    links = test.h, test.g, test.system
    options = {"channel_error": test.channel_error, "observe": test.observe, "seed": seed}
    if test.tau is None:
        return wpcn.compare(*links, methods, predictors, **options)
    solvers = {row_of(name, test): solve for name, solve in solvers_of(methods, {}).items()}
    for name, predictor in predictors.items():
        solvers[name] = partial(predictor.solve, channel_error=test.channel_error)
    reference = row_of(methods[0], test)
    return wpcn.compare(
        *links, [], solvers, extras={"tau": test.tau}, reference=reference, **options
    )


def rate_gradients(solve, test):
    """`(B, n)` The gradient of each sample's rate in its true channels, as real numbers."""
    h, g = (link if link is None else link.clone().requires_grad_() for link in (test.h, test.g))
    rate = solve(h, g, test.system, test.tau).rate
    gradients = torch.autograd.grad(rate.sum(), [h] if g is None else [h, g])
    return torch.cat([torch.view_as_real(each).flatten(1) for each in gradients], -1)


def gradient_check(solvers, reference, test):
    """By name, each sample's cosine to the reference's gradient, and its relative error."""
    exact = rate_gradients(solvers[reference], test)
    found, is_served = {}, exact.any(-1)
    for name, solve in solvers.items():
        if name != reference:
            ours, theirs = rate_gradients(solve, test)[is_served], exact[is_served]
            cosines = torch.cosine_similarity(ours, theirs, -1, eps=1e-300)
            found[name] = cosines, (ours - theirs).norm(dim=-1) / theirs.norm(dim=-1)
    return found


def gradient_table(checks, reference):
    rows = [
        f"The rate's gradient in the channels, on exact channels, against that of {reference}.\n",
        "| Method | Samples | Mean cosine | Median relative error |",
        "|---|--:|--:|--:|",
    ]
    for name, (cosines, errors) in checks.items():
        rows.append(f"| {name} | {len(errors)} | {cosines.mean():.4f} | {errors.median():.1e} |")
    return "\n".join(rows) + "\n"


def gradient_figure(checks, reference):
    figure = Figure(figsize=(3.7, 2.1), dpi=100, layout="constrained")
    panel = figure.subplots()
    for place, (name, (cosines, _)) in enumerate(checks.items()):
        style = wpcn.method_style(name if name in wpcn.METHODS else place) | {"marker": ""}
        panel.ecdf((1 - cosines).clamp(min=LEAST_SHOWN), label=name, **style)
    panel.set_xscale("log")
    panel.set_xlabel(f"1 − cosine to the gradient of {reference}", fontsize=8)
    panel.set_ylabel("CDF", fontsize=8)
    panel.tick_params(labelsize=7)
    figure.legend(loc="outside right center", frameon=False, fontsize=7)
    return figure


def evaluate(test, predictors, args):
    """The comparisons, the gradient checks and their reference, and each method's `Report`."""
    one = test.first(1)
    (reference,) = wpcn.compare(one.h, one.g, one.system, [], timed=False).reports
    # `alternating` is slow, so it gets fewer samples, and an optimum of its own for those.
    rounds = [
        (test, [reference, *ZERO_FORCING], predictors),
        (test.first(args.slow_samples), [reference, "alternating"], {}),
    ]
    comparisons, checks, reports = [], {}, {}
    for samples, methods, learned in rounds:
        comparisons.append(found := compare(samples, methods, learned, args.seed))
        named = {name: found.reports[row_of(name, test)] for name in (*methods, *learned)}
        ran = {name: report for name, report in named.items() if report.skipped is None}
        solvers = {n: solve for n, solve in solvers_of(methods, learned).items() if n in ran}
        checks |= gradient_check(solvers, reference, samples)
        reports = ran | reports
    return comparisons, checks, reference, reports


def summary_of(report, check):
    """One method's figures, for a program that calls `main`."""
    cosines, errors = check or (torch.ones(1), torch.zeros(1))  # the reference has no check
    return {
        "networks": len(report.rates),
        "rate": report.rate_mean,
        "share": report.share_mean,
        "share_p1": report.share_p1,
        "milliseconds": 1e3 * report.seconds_batched,
        "cosine": float(cosines.mean()),
        "gradient_error": float(errors.median()),
    }


def run(args):
    if args.out is not None and args.out.exists() and any(args.out.iterdir()):
        raise ValueError(f"{args.out} is not empty; results are never overwritten")
    if min(args.samples, args.slow_samples) < 1:
        raise ValueError("--samples and --slow-samples must be 1 or more")
    predictors, test = load_runs(args)
    (main, slow), checks, reference, reports = evaluate(test, predictors, args)
    gradients, figure = gradient_table(checks, reference), gradient_figure(checks, reference)
    slow_title = "`alternating` is slow, so it is compared on the first samples alone."
    before, after = [test.description], [f"{slow_title} {slow.to_markdown()}", gradients]

    (args.out or Path("runs")).mkdir(parents=True, exist_ok=True)
    out = args.out or Path(mkdtemp(prefix="against_optimal-", dir="runs"))
    main.save(out)
    (out / "table.md").write_text("\n\n".join([*before, main.to_markdown(), *after]), "utf-8")
    wpcn.save_figure(figure, out / "against_optimal.png")
    with SummaryWriter(str(out / "tensorboard")) as writer:
        writer.add_text("against_optimal/table", "\n\n".join([*before, *after]))
        writer.add_figure("against_optimal/figure", figure, close=False)
    print(test.description, main, f"{slow_title} {slow}", gradients, sep="\n\n")
    print(f"The tables and the figures are in {out}. Run: tensorboard --logdir {out}")
    return {name: summary_of(report, checks.get(name)) for name, report in reports.items()}


def main(words=None):
    try:
        return run(parse(words))
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"against_optimal: {error}")


if __name__ == "__main__":
    main()
