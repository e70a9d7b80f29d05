"""`maximise(method="ipopt")`: IPOPT from CasADi's wheel, with sparse derivatives from autograd.

Start at `_search.py`, which serves the batch. Each problem's `_attempts.py` runs in a thread of
`_turns.py`, and gives `_solver.py` its `_program.py`. `_sparsity.py` finds the derivatives.
"""

try:
    import casadi  # noqa: F401
except ImportError as error:
    raise ImportError(
        "method=\"ipopt\" needs CasADi, whose wheel has IPOPT: pip install 'wpcn-torch[ipopt]', "
        "or pip install casadi"
    ) from error
