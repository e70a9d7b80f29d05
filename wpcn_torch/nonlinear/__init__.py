"""`maximise`: batched nonlinear programming on a user's own function. It knows nothing of WPCNs.

Start at `_maximise.py`. `_function.py` calls the user's function. The search is that of `_sqp.py`,
around `kernels/sqp`, or that of `ipopt/`; `_search_interface.py` says what either must provide.
`_envelope.py` differentiates the maximum's value, and `_point_gradient.py` its point.

As in `kernels/sqp`, the objective is the least of some *pieces*, a *slack* must be at least 0, and
a *row* is any piece or constraint.
"""
