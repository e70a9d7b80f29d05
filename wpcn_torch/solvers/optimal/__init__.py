"""The global optimum under SDMA. Its search is the kernel in `kernels/optimal`.

`_optimal.py` calls that kernel, and `_balancing.py` its uplink part alone. `_gradient.py`
differentiates the optimality conditions, on the active set that `_active_set.py` finds.
"""
