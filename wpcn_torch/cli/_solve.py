"""`wpcn solve`."""

import json
import math
import sys
from argparse import Namespace

import torch

from .._solution import Solution
from .._system import System
from ..api._solve import solve
from ..channels._load import load_links
from ..evaluation._text_table import aligned
from ..files._io import format_tag
from ..files._storage import check_destination, save_solution
from ._parser import FILE_FLAGS, SYSTEM_FLAGS
from ._shared import given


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
    header = format_tag("summary", 1) | {
        "method": solution.method,
        "system": solution.system.to_dict(),
    }
    return json.dumps(header | lists, allow_nan=False)


def _one_network(solution: Solution) -> str:
    bound = float(solution.upper_bound)
    proof = f" (proved at most {bound:.8g})" if math.isfinite(bound) else ""
    columns = (solution.user_rates, 1e3 * solution.powers, 1e3 * solution.budgets, solution.airtime)
    rows = [
        [str(user), *(f"{value:#.5g}" for value in row)]
        for user, row in enumerate(torch.cat(columns).T.tolist())
    ]
    return (
        f"status: {solution.status_names()[0]}\n"
        f"rate: {float(solution.rate):.8g} bit/s/Hz{proof}\n"
        f"tau: {float(solution.tau):.8g}\n"
        f"energy beams: {int(solution.beams.any(-2).sum())}\n\n"
        + aligned([["User", "Rate (bit/s/Hz)", "Power (mW)", "Budget (mW)", "Airtime"], *rows])
    )


def _many_networks(solution: Solution) -> str:
    rows = [["", "Mean", "Least", "Median", "Greatest"]]
    for name, values in (("rate (bit/s/Hz)", solution.rate), ("tau", solution.tau)):
        rows.append(
            [
                name,
                *(
                    f"{float(x):#.6g}"
                    for x in (values.mean(), values.min(), values.median(), values.max())
                ),
            ]
        )
    counts = ", ".join(f"{count} {status}" for status, count in solution.status_counts().items())
    return f"status: {counts}\n\n{aligned(rows)}"


def run(arguments: Namespace) -> None:
    """Solve a file, and print and perhaps save the solution."""
    system = System(**given(arguments, SYSTEM_FLAGS))
    if arguments.out is not None:
        check_destination(arguments.out, arguments.overwrite)
    if arguments.seed is not None and arguments.method != "zf-random":
        raise ValueError("--seed applies only to --method zf-random")
    h, g = load_links(arguments.file, **given(arguments, FILE_FLAGS))
    generator = (
        None if arguments.seed is None else torch.Generator().manual_seed(arguments.seed % 2**63)
    )
    solution = solve(
        h,
        g,
        system,
        arguments.method,
        arguments.tau,
        tol=arguments.tol,
        generator=generator,
        progress=True,
    )
    if arguments.out is not None:
        save_solution(solution, arguments.out, overwrite=arguments.overwrite)
        print(f"wrote {arguments.out}", file=sys.stderr)
    if arguments.json:
        print(_as_json(solution))
        return
    print(
        f"method: {solution.method}\nsystem: power {system.power:g} W, efficiency "
        f"{system.efficiency:g}, "
        f"noise {system.noise:g} W, circuit energy {system.circuit_energy:g} J"
    )
    print(_one_network(solution) if len(h) == 1 else _many_networks(solution))
