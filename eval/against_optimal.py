"""A trained predictor beside `optimal`, the paper's `alternating` and the zero-forcing designs.

    python eval/against_optimal.py RUN [--samples 1000] [--network my_nets.MyNet] [--out FOLDER]

It compares their rates, their times, and how well the rate's gradient in the channels agrees with
the optimum's. The channels are fresh draws of the run's first scenario, under the run's system.
"""

import argparse
import pkgutil
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

import wpcn_torch as wpcn

ZERO_FORCING = ("zf-joint", "zf-separate", "zf-random")
COLUMNS = {
    "networks": ("Networks", ",.0f"),
    "rate": ("Mean rate (bit/s/Hz)", ".4f"),
    "share": ("Share of the optimum", ".2%"),
    "milliseconds": ("A network (ms)", ".3g"),
    "cosine": ("Cosine to the optimum's gradient", ".4f"),
    "gradient_error": ("Relative error of the gradient (median)", ".1e"),
}


def parse(words):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path, help="a run's folder, a .ckpt or a .safetensors file")
    parser.add_argument("--network", help="the import path of a neural network of your own")
    parser.add_argument("--samples", type=int, default=1000, help="how many networks")
    parser.add_argument("--slow-samples", type=int, default=32, help="of those, for `alternating`")
    parser.add_argument("--seed", type=int, default=0, help="of the channels")
    parser.add_argument("--out", type=Path, help="a new folder (default: one under runs/)")
    return parser.parse_args(words)


def setting_of(run):
    """The scenario and the system that it was trained on, as far as its folder tells."""
    folders = [run, *run.parents[:2]]
    path = next((f / "recipe.yaml" for f in folders if (f / "recipe.yaml").is_file()), None)
    recipe = wpcn.Recipe() if path is None else wpcn.Recipe.load(path)
    source = recipe.sources[0]
    if recipe.observe or recipe.channel_error or source.channel_error:
        print("It was trained on estimates, but here it sees exact channels.", file=sys.stderr)
    if source.dataset is not None and Path(source.dataset).is_dir():
        dataset = wpcn.LabelledDataset(source.dataset)
        if dataset.scenario is not None:
            return dataset.scenario, dataset.system
    if source.scenario is None or path is None:
        print("It names no scenario, so this is the default one.", file=sys.stderr)
    return source.scenario or wpcn.Scenario(), source.system.over(recipe.system.over(wpcn.System()))


def measured(solve, h, g):
    """Each network's rate, its gradient in the channels, and the milliseconds without that."""
    links = [link.clone().requires_grad_() for link in (h, g) if link is not None]
    gradients = torch.autograd.grad(solve(*links).rate.sum(), links)
    begun = time.perf_counter()  # only now, when the solver is compiled and loaded
    rate = solve(h, g).rate
    milliseconds = 1e3 * (time.perf_counter() - begun) / len(h)
    return (
        rate,
        torch.cat([torch.view_as_real(each).flatten(1) for each in gradients], -1),
        milliseconds,
    )


def compare(predictor, h, g, system, slow_samples):
    """By entrant: the figures of `COLUMNS`, and each network's share and cosine."""
    entrants = {
        name: partial(wpcn.solve, system=system, method=name)
        for name in ("optimal", "alternating", *ZERO_FORCING)
    }
    entrants["predictor"], found = partial(predictor.solve, system=system), {}
    for name, solve in entrants.items():
        count = min(slow_samples, len(h)) if name == "alternating" else len(h)
        try:
            rate, gradient, milliseconds = measured(solve, h[:count], g if g is None else g[:count])
        except ValueError as refusal:
            if name in ("optimal", "predictor"):
                raise
            print(f"Skipped: {refusal}", file=sys.stderr)
            continue
        if name == "optimal":
            best, exact = rate, gradient
        served = best[:count] > 0
        ours, theirs = gradient[served], exact[:count][served]
        shares = rate[served] / best[:count][served]
        cosines = torch.cosine_similarity(ours, theirs, -1, eps=1e-300)
        error = ((ours - theirs).norm(dim=-1) / theirs.norm(dim=-1)).median()
        figures = count, rate.mean(), shares.mean(), milliseconds, cosines.mean(), error
        found[name] = dict(zip(COLUMNS, map(float, figures), strict=True)), shares, cosines
    return found


def table_of(found):
    rows = [["Method", *(title for title, _ in COLUMNS.values())], ["---", *["--:"] * len(COLUMNS)]]
    for name, (figures, *_) in found.items():
        rows.append([name, *(format(figures[key], form) for key, (_, form) in COLUMNS.items())])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def figure_of(found):
    figure = Figure(figsize=(7, 2.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for name, (_, *each) in found.items():
        style = wpcn.method_style("learned" if name == "predictor" else name) | {"marker": ""}
        for panel, values in zip(panels, each, strict=True) if name != "optimal" else ():
            panel.ecdf((1 - values).clamp(min=1e-9), label=name, **style)
    panels[0].set(xscale="log", xlabel="1 − rate / optimum", ylabel="Share of the networks")
    panels[1].set(xscale="log", xlabel="1 − cosine to the optimum's gradient")
    panels[0].legend(frameon=False, fontsize=7)
    return figure


def run(args):
    if args.out is not None and args.out.exists() and any(args.out.iterdir()):
        raise ValueError(f"{args.out} is not empty; results are never overwritten")
    if min(args.samples, args.slow_samples) < 1:
        raise ValueError("--samples and --slow-samples must be 1 or more")
    sys.path.append(str(Path.cwd()))  # for --network
    predictor = wpcn.Predictor.load(args.run, args.network and pkgutil.resolve_name(args.network))
    scenario, system = setting_of(args.run)
    h, g = scenario.draw(args.samples, torch.Generator().manual_seed(args.seed))
    found = compare(predictor, h, g, system, args.slow_samples)
    (args.out or Path("runs")).mkdir(parents=True, exist_ok=True)
    out = args.out or Path(mkdtemp(prefix="against_optimal-", dir="runs"))
    table, figure = table_of(found), figure_of(found)
    (out / "table.md").write_text(table, "utf-8")
    wpcn.save_figure(figure, out / "against_optimal.png")
    for name, (figures, shares, _) in found.items():
        with SummaryWriter(str(out / "tensorboard" / name)) as writer:
            for key, value in figures.items():
                writer.add_scalar(f"against_optimal/{key}", value, 0)
            writer.add_histogram("against_optimal/shares", shares, 0)
            if name == "predictor":
                writer.add_text("against_optimal/table", table)
                writer.add_figure("against_optimal/figure", figure, close=False)
    print(f"{table}\nThe table and the figure are in {out}. Run: tensorboard --logdir {out}")
    return {name: figures for name, (figures, *_) in found.items()}


def main(words=None):
    try:
        return run(parse(words))
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"against_optimal: {error}")


if __name__ == "__main__":
    main()
