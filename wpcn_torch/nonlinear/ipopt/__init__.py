"""`maximise(method="ipopt")`: IPOPT from CasADi's wheel, with sparse derivatives from autograd.

Start at `_search.py`, which serves the batch. Each problem runs its `_attempts.py` in a thread of
`_coroutine.py`. An attempt scales the problem in `_program.py`, and solves it with `_solver.py`.
`_derivatives.py` and `_sparsity.py` find the sparse derivatives.
"""

try:
    import casadi  # noqa: F401
except ImportError as error:
    raise ImportError(
        "method=\"ipopt\" needs CasADi, whose wheel has IPOPT: pip install 'wpcn-torch[ipopt]', "
        "or pip install casadi"
    ) from error
