"""A local search by sequential quadratic programming (SQP). It knows nothing of WPCNs.

It maximises min_k f_k(x), subject to c_j(x) ≥ 0, to equalities and to bounds on x. We call the f_k
*pieces*, the c_j *slacks*, and any of them or an equality a *row*. The caller evaluates the rows at
the `trial` point, and `advance` chooses the next. The method is the line-search SQP of Nocedal and
Wright, Numerical Optimization, algorithm 18.3, with BFGS kept on at kinks as in Curtis, Mitchell
and Overton's BFGS-SQP (Optimization Methods and Software 32, 2017).

Start at `_search.py`, the main loop. `_state.py` has what it remembers.

    an iteration   `_iteration.py`; `_subproblem.py`: its quadratic program; `_bfgs.py`;
                   `_line_search.py`, on the ℓ1 merit function of `_merit.py`;
                   `_redundancy.py`: equalities that imply each other
    feasibility    `_restoration.py`
    stopping       `_stopping.py` applies the KKT test of `_residual.py`;
                   `_bundle.py`: subgradients at a kink; `_stall_recovery.py`;
                   `_probes.py`: moves that check a small gradient
    the answer     `_best.py`
    scaling        `_scales.py`
"""
