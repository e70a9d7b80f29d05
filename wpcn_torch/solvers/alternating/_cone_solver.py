"""The solver behind our `CvxpyLayer`: it solves a batch of cone programs, and differentiates them.

Each is: minimise cᵀx subject to A x + s = b, with s in a cone. The default solver of cvxpylayers
rebuilds every sparse matrix several times, and its thread pool changes the BLAS threads of the
whole process. This one shares the sparsity pattern, and runs on `torch.get_num_threads()` threads.
"""

import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import clarabel
import numpy as np
import scs
import torch
from cvxpylayers.interfaces.base import SolverInterface
from diffcp._diffcp import dprojection_dense
from diffcp.cones import parse_cone_dict, parse_cone_dict_cpp
from scipy.sparse import block_array, csc_array, eye_array
from scipy.sparse.linalg import splu
from torch import Tensor

# The derivative ignores directions in which the optimality conditions are flatter than this.
_RIDGE = 1e-6
# QDLDL has no threads of its own, and is the quickest on programs this small.
_SCS = {"verbose": False, "linear_solver": "qdldl"}
# Anderson acceleration can lose its way. A restart usually mends that, and the last run does
# without.
_SCS_RUNS = (*[{"max_iters": 3000}] * 30, {"max_iters": 100_000, "acceleration_lookback": 0})
_CLARABEL = {
    "verbose": False,
    "direct_solve_method": "qdldl",
    "chordal_decomposition_enable": False,  # S is dense
}


class _Interrupted(Exception):
    """SCS caught a Ctrl-C that was meant for Python."""


@dataclass
class _Solved:
    """One program's matrix A, and its primal and dual solutions. They are NaN if it failed."""

    matrix: csc_array
    x: np.ndarray
    y: np.ndarray
    s: np.ndarray


class _Pattern:
    """Where each entry of [−A b] belongs. Building a sparse matrix costs a tenth of a solve."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.in_b = rows, columns, columns == shape[1]
        in_a = np.flatnonzero(~self.in_b)
        self.numbered = csc_array((in_a, (rows[in_a], columns[in_a])), shape)

    def fill(self, entries: np.ndarray) -> tuple[csc_array, np.ndarray]:
        """Make one program's A and b."""
        matrix, b = copy(self.numbered), np.zeros(self.numbered.shape[0])
        matrix.data, b[self.rows[self.in_b]] = -entries[self.numbered.data], entries[self.in_b]
        return matrix, b


def _rows_of(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _on_threads(function: Callable[..., Any], *columns: Sequence[Any] | np.ndarray) -> list[Any]:
    """Map `function` over the samples. Each result is the same on any number of threads."""
    interrupted = threading.Event()

    def unless_interrupted(*sample: Any) -> Any:
        try:
            return None if interrupted.is_set() else function(*sample)
        except _Interrupted:
            return interrupted.set()

    with ThreadPoolExecutor(torch.get_num_threads(), "wpcn") as pool:
        results = list(pool.map(unless_interrupted, *columns))
    if not interrupted.is_set():
        return results
    # Hand the Ctrl-C on, and start again if the user's handler lets the program continue.
    signal.raise_signal(signal.SIGINT)
    return _on_threads(function, *columns)


def _ridge_solve(matrix: csc_array, right: np.ndarray) -> np.ndarray:
    """Solve a square system by ridge regression, which stays bounded where it is singular.

    It is singular wherever a program's solution is not unique.
    """
    ridge = _RIDGE * eye_array(len(right))
    # The augmented system has the matrix's condition number; the normal equations have its square.
    factors = splu(block_array([[ridge, matrix], [matrix.T, -ridge]], format="csc"))
    found = np.zeros_like(right)
    for _ in range(2):  # the second pass takes out the ridge's bias
        residual = np.concatenate([right - matrix @ found, np.zeros_like(right)])
        found += factors.solve(residual)[len(right) :]
    return found


class ConeSolver(SolverInterface):
    """Clarabel or SCS, as `solver_args["solver"]` says. Only SCS's solutions are differentiated."""

    canon_solver = "SCS"

    def setup(self, ctx: Any) -> None:
        """Note what all programs of the layer share: their cones and their sparsity pattern."""
        # CVXPY lists the entries of [−A b], column by column.
        rows, starts, (height, width) = ctx.reduced_A.problem_data_index
        columns = np.repeat(np.arange(width), np.diff(starts))
        self.pattern = _Pattern(rows, columns, (height, width - 1))
        dims = ctx.cone_dims
        self.cones = {"z": dims.zero, "l": dims.nonneg, "s": dims.psd, "ep": dims.exp}
        # SCS lists the lower triangle of a PSD matrix by columns, and Clarabel lists it by rows.
        (size,), first = dims.psd, dims.zero + dims.nonneg
        by_rows = np.lexsort(np.triu_indices(size)).argsort()
        self.clarabel_row = np.arange(height)
        self.clarabel_row[first : first + len(by_rows)] = first + by_rows
        self.clarabel_pattern = _Pattern(self.clarabel_row[rows], columns, (height, width - 1))
        self.no_quadratic_cost = csc_array((width - 1, width - 1))

    def _by_clarabel(self, options: dict[str, Any], c: np.ndarray, entries: np.ndarray) -> _Solved:
        matrix, b = self.clarabel_pattern.fill(entries)
        settings = clarabel.DefaultSettings()
        for name, value in (_CLARABEL | options).items():
            setattr(settings, name, value)
        cones = [
            clarabel.ZeroConeT(self.cones["z"]),
            clarabel.NonnegativeConeT(self.cones["l"]),
            clarabel.PSDTriangleConeT(*self.cones["s"]),
            *[clarabel.ExponentialConeT()] * self.cones["ep"],
        ]
        solver = clarabel.DefaultSolver(self.no_quadratic_cost, c, matrix, b, cones, settings)
        found = solver.solve()
        y, s = (np.array(part)[self.clarabel_row] for part in (found.z, found.s))
        return _Solved(matrix, np.array(found.x), y, s)

    def _by_scs(self, options: dict[str, Any], c: np.ndarray, entries: np.ndarray) -> _Solved:
        matrix, b = self.pattern.fill(entries)
        data = {"A": matrix, "b": b, "c": c}
        for run in _SCS_RUNS:
            found = scs.solve(data, self.cones, **_SCS, **options, **run)
            data |= {name: found[name] for name in "xys"}  # the next run starts from here
            if found["info"]["status_val"] == scs.SIGINT:
                raise _Interrupted
            if found["info"]["status_val"] != scs.SOLVED_INACCURATE:
                break
        factor = 1.0 if found["info"]["status_val"] == scs.SOLVED else np.nan
        return _Solved(matrix, *(found[name] * factor for name in "xys"))

    def solve_torch_batch(
        self, _: None, q: Tensor, a: Tensor, __: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[Tensor, Tensor, list[_Solved]]:
        """Solve B programs, given their costs `q` and the entries `a` of their constraints."""
        options = dict(solver_args)
        solve = {"clarabel": self._by_clarabel, "scs": self._by_scs}[options.pop("solver")]
        solved = _on_threads(partial(solve, options), _rows_of(q[:, :-1]), _rows_of(a))
        x, y = np.stack([one.x for one in solved]), np.stack([one.y for one in solved])
        return torch.from_numpy(x), torch.from_numpy(y), solved

    def _pull_back(self, solved: _Solved, grad_x: np.ndarray, grad_y: np.ndarray) -> np.ndarray:
        """Turn gradients in one solution into those in c and in the entries of [−A b].

        With v = y − s and Π the projection on the dual cone, the solution has y = Π(v), and solves
        Aᵀ Π(v) + c = 0 and A x + Π(v) − v = b. The implicit function theorem differentiates that.
        """
        x, y, a = solved.x, solved.y, solved.matrix
        if not np.isfinite(x.sum() + y.sum() + grad_x.sum() + grad_y.sum()):
            return np.full(len(x) + 1 + len(self.pattern.rows), np.nan)
        cones = parse_cone_dict_cpp(parse_cone_dict(self.cones))
        d = csc_array(dprojection_dense(y - solved.s, cones, True))  # Π′(v), which is symmetric
        transposed = block_array([[None, a.T], [d @ a, d - eye_array(len(y))]], format="csc")
        along = _ridge_solve(transposed, np.concatenate([grad_x, d @ grad_y]))
        along_x, along_y = np.split(along, [len(x)])
        # b is one more column, whose unknown is fixed at 1. The cost's constant has no effect.
        along_x, x = np.append(along_x, 0), np.append(x, 1)
        rows, columns = self.pattern.rows, self.pattern.columns
        return np.concatenate([-along_x, y[rows] * along_x[columns] + along_y[rows] * x[columns]])

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: list[_Solved]
    ) -> tuple[None, Tensor, Tensor]:
        """Return the gradients in the arguments of `solve_torch_batch`."""
        found = _on_threads(self._pull_back, saved_state, _rows_of(dprimal), _rows_of(ddual))
        of_costs, of_entries = torch.from_numpy(np.stack(found)).tensor_split(
            [dprimal.shape[1] + 1], -1
        )
        return None, of_costs, of_entries
