"""A local search by sequential quadratic programming. It knows nothing of networks.

It maximises the least of some pieces f_k(x), while slacks c_j(x) stay at 0 or more, equalities
stay at 0, and x stays within its bounds. The caller evaluates these rows at the `trial`, and
`advance` chooses the next. The method is the line-search SQP of Nocedal and Wright, Numerical
Optimization, algorithm 18.3, with BFGS kept on at kinks as in Curtis, Mitchell and Overton's
BFGS-SQP (Optimization Methods and Software 32, 2017).

Start at `_search.py`, the main loop. `_state.py` has what it remembers.

    optimising     `_optimising.py`: one iteration; `_subproblem.py`: its quadratic program;
                   `_curvature.py`: BFGS; `_line_search.py`, on the merit of `_merit.py`;
                   `_redundancy.py`: equalities that imply each other
    restoring      `_restoring.py`: back to feasibility
    stopping       `_residual.py`: the test; `_bundle.py`: the gradients that it mixes at a kink;
                   `_probes.py`: the moves that check a gradient which may mislead;
                   `_last_resorts.py`
    its answer     `_best.py`
    units          `_scales.py`; `_steep_bounds.py`
"""
