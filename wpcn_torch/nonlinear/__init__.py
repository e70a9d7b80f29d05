"""`maximise`: autograd around a local search. It knows nothing of networks.

Start at `_maximise.py`. `_function.py` calls the user's function. A search is that of `_sqp.py`,
around `kernels/sqp`, or that of `ipopt/`; `_findings.py` says what either must provide.
"""
