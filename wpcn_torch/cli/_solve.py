"""`wpcn solve`."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch

from ..api._methods import LISTINGS
from ..api._solve import checked_options, solve
from ..model._fields import SETTINGS
from ..model._solution import Solution
from ..model._system import System, fields_in_use
from ..model._values import plain
from ..networks._predictor import Predictor
from ..networks._weights import network_class
from ..readers.channels._axes import FILE_KEYS
from ..readers.channels._load import load_links
from ..storage._solutions import check_destination, save_solution, solution_version
from ..support._io import format_tag, refuse_existing
from ..support._printing import aligned
from ._shared import find_own_code, given, system_fields


def _as_json(solution: Solution) -> str:
    lists = {
        "rate": solution.rate.tolist(),
        "tau": solution.tau.tolist(),
        "upper_bound": [
            bound if math.isfinite(bound) else None for bound in solution.upper_bound.tolist()
        ],
        "ok": solution.ok.tolist(),
        "status": solution.status_names(),
    }
    header = format_tag("summary", solution_version(solution)) | {
        "method": solution.method,
        "access": solution.access,
        "system": solution.system.to_dict(),
    }
    return json.dumps(header | lists, allow_nan=False)


def _one_sample(solution: Solution) -> str:
    bound = float(solution.upper_bound)
    proof = f" (proved at most {bound:.8g})" if math.isfinite(bound) else ""
    columns = [solution.user_rates, 1e3 * solution.powers, 1e3 * solution.budgets, solution.airtime]
    header = ["User", "Rate (bit/s/Hz)", "Power (mW)", "Budget (mW)", "Airtime"]
    if solution.system.stored_energy:
        columns.append(1e6 * solution.leftover)
        header.append("Leftover (uJ)")
    rows = [
        [str(user), *(f"{value:#.5g}" for value in row)]
        for user, row in enumerate(torch.cat(columns).T.tolist())
    ]
    return (
        f"status: {solution.status_names()[0]}\n"
        f"rate: {float(solution.rate):.8g} bit/s/Hz{proof}\n"
        f"tau: {float(solution.tau):.8g}\n"
        f"energy beams: {int(solution.beams.any(-2).sum())}\n\n" + aligned([header, *rows])
    )


def _many_samples(solution: Solution) -> str:
    rows = [["", "Mean", "Least", "Median", "Greatest"]]
    for name, values in (("rate (bit/s/Hz)", solution.rate), ("tau", solution.tau)):
        figures = values.mean(), values.min(), values.median(), values.max()
        rows.append([name, *(f"{float(figure):#.6g}" for figure in figures)])
    counts = ", ".join(f"{count} {status}" for status, count in solution.status_counts().items())
    return f"status: {counts}\n\n{aligned(rows)}"


def _described(system: System) -> str:
    harvesting = (
        f"efficiency {system.efficiency:g}"
        if system.harvester is None
        else f"{system.harvester._kind} harvester"
    )
    weights = "" if system.rate_weights is None else f", rate weights {plain(system.rate_weights)}"
    stored = f", stored energy {system.stored_energy:g} J" if system.stored_energy else ""
    peak = "" if system.peak_power is None else f", peak power {system.peak_power:g} W"
    settings = "".join(
        f", {name} {v}" for name, v in fields_in_use(system).items() if name in SETTINGS
    )
    return (
        f"power {system.power:g} W, {harvesting}, noise {system.noise:g} W, circuit energy "
        f"{system.circuit_energy:g} J{stored}{weights}{peak}{settings}"
    )


def _solver(arguments: Namespace) -> Callable[..., Solution]:
    """What the flags ask for, as a function of h, g and the system."""
    method = arguments.method or ("learned" if arguments.checkpoint else "optimal")
    if arguments.seed is not None and "generator" not in LISTINGS[method].options:
        raise ValueError(
            "--seed applies only to --method zf-random, sample-average and the local ones"
        )
    generator = (
        None if arguments.seed is None else torch.Generator().manual_seed(arguments.seed % 2**63)
    )
    options = checked_options(
        method,
        tol=arguments.tol,
        generator=generator,
        channel_error=arguments.channel_error,
        restarts=arguments.restarts,
    )
    options |= {"tau": arguments.tau, "progress": True}
    if arguments.checkpoint is None:
        if arguments.network is not None:
            raise ValueError("--network applies only with --checkpoint")
        return partial(solve, method=method, **options)
    if method != "learned":
        raise ValueError(f"--checkpoint is a predictor, and does not apply to --method {method}")
    find_own_code()
    own = None if arguments.network is None else network_class(arguments.network)
    return partial(Predictor.load(arguments.checkpoint, own).solve, **options)


def run(arguments: Namespace) -> None:
    """Solve a file, and print and perhaps save and draw the solution."""
    system, solver = System(**system_fields(arguments)), _solver(arguments)
    if arguments.out is not None:
        check_destination(arguments.out, arguments.overwrite)
    if arguments.plot is not None:
        from ..plots._figures import figure_format, save_figure
        from ..plots._patterns import plot_solution

        figure_format(arguments.plot)
        refuse_existing(arguments.plot, arguments.overwrite)
    elif arguments.angles is not None:
        raise ValueError("--angles applies only with --plot")
    solution = solver(*load_links(arguments.file, **given(arguments, FILE_KEYS)), system)
    if arguments.plot is not None:
        save_figure(
            plot_solution(solution[0], arguments.angles),
            arguments.plot,
            overwrite=arguments.overwrite,
        )
        print(f"drew the first sample in {arguments.plot}", file=sys.stderr)
    if arguments.out is not None:
        save_solution(solution, arguments.out, overwrite=arguments.overwrite)
        print(f"wrote {arguments.out}", file=sys.stderr)
    if arguments.json:
        print(_as_json(solution))
        return
    print(f"method: {solution.method}\nsystem: {_described(system)}")
    print(_one_sample(solution) if len(solution) == 1 else _many_samples(solution))
