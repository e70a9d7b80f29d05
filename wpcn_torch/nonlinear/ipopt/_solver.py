"""IPOPT for one pair of patterns, through CasADi's callbacks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import numpy as np

from ...kernels.sqp._state import Settings
from ._sparsity import Pattern

_CASADI = {
    "no_nlp_grad": True,
    "calc_lam_p": False,
    "print_time": False,
    "show_eval_warnings": False,
    "error_on_fail": False,  # `solve` reads the status
}
_IPOPT = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",  # the program has no units
    "linear_solver": "mumps",  # some of CasADi's wheels default to another
    "mumps_pivot_order": 0,  # minimum degree, which suits a band
    "min_refinement_steps": 0,
    "max_iter": 2**30,  # the caller counts calls
}
_WITHOUT_HESSIAN = {"hessian_approximation": "limited-memory", "limited_memory_max_history": 30}
# The ways in which a run may end. Our own test then judges its point. Any other is IPOPT's error.
_ENDINGS = (
    *("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found"),
    *("Infeasible_Problem_Detected", "Restoration_Failed", "Diverging_Iterates"),
    *("Search_Direction_Becomes_Too_Small", "Error_In_Step_Computation"),
    *("Invalid_Number_Detected", "User_Requested_Stop", "Maximum_Iterations_Exceeded"),
)


class _Callback(casadi.Callback):
    """A CasADi function whose nonzeros come from `function`."""

    def __init__(self, inputs: list, outputs: list, function: Callable[..., Any]) -> None:
        casadi.Callback.__init__(self)
        self.inputs, self.outputs, self.function = inputs, outputs, function
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, place: int) -> Any:
        return self.inputs[place]

    def get_sparsity_out(self, place: int) -> Any:
        return self.outputs[place]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, given: Any, wanted: Any) -> int:
        arrays = [np.frombuffer(part).copy() if part else np.zeros(0) for part in given]
        for buffer, result in zip(wanted, self.function(*arrays), strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = result
        return 0


class Solver:
    """IPOPT for given sparsity patterns. A max-min objective is put in epigraph form."""

    def __init__(self, jacobian: Pattern, hessian: Pattern | None, settings: Settings) -> None:
        self.jacobian, self.hessian, self.has_level = jacobian, hessian, settings.pieces > 1
        (rows, size), self.first_row = jacobian.shape, int(not self.has_level)
        count, width = rows - self.first_row, size + self.has_level
        self.in_constraints = jacobian.rows >= self.first_row
        keys = (jacobian.columns * count + jacobian.rows - self.first_row)[self.in_constraints]
        keys = np.append(keys, size * count + np.arange(settings.pieces * self.has_level))
        x, cost, constraints, nothing = map(casadi.Sparsity.dense, (width, 1, count, 0))
        normals = Pattern(keys, (count, width)).sparsity()
        # By CasADi's option: the program's name for that callback, its inputs and its outputs.
        self._signatures = {
            "values": ("values", [x, nothing], [cost, constraints]),
            "grad_f": ("gradient", [x, nothing], [cost, x]),
            "jac_g": ("jacobian", [x, nothing], [constraints, normals]),
            "iteration_callback": (
                "iterate",
                [x, cost, constraints, x, constraints, nothing],
                [cost],
            ),
        }
        self.tol = settings.tol / 10  # its own measure has no sum over the constraints, as ours has
        self._options = _IPOPT | {"tol": self.tol} | ({} if hessian else _WITHOUT_HESSIAN)
        if hessian is not None:
            self.in_upper = hessian.rows <= hessian.columns
            upper = Pattern((hessian.columns * width + hessian.rows)[self.in_upper], (width, width))
            self._signatures["hess_lag"] = (
                "hessian",
                [x, nothing, cost, constraints],
                [upper.sparsity()],
            )

    def solve(
        self, serve: Callable[..., Any], barrier: dict[str, Any], **vectors: np.ndarray
    ) -> str:
        """IPOPT's status once it ends, or `serve("iterate", ...)` asks for that.

        The `barrier` holds IPOPT's options for its μ. Each run has CasADi objects of its own, since
        threads that share them crash.
        """
        callbacks = {
            option: _Callback(inputs, outputs, partial(serve, name))
            for option, (name, inputs, outputs) in self._signatures.items()
        }
        values, point = callbacks.pop("values"), casadi.MX.sym("x", len(vectors["x0"]))
        cost, constraints = values(point, casadi.MX(0, 1))
        options = _CASADI | callbacks | {"ipopt": self._options | barrier}
        ipopt = casadi.nlpsol("ipopt", "ipopt", {"x": point, "f": cost, "g": constraints}, options)
        ipopt(**vectors)
        if (status := ipopt.stats()["return_status"]) not in _ENDINGS:
            raise RuntimeError(
                f"IPOPT, from CasADi {casadi.__version__}, failed with the status {status}; "
                'try method="sqp"'
            )
        return status
