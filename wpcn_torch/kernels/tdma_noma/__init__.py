"""TDMA and NOMA as one concave program, solved by the interior-point method of `interior/`.

Start at `_tdma_noma.py`, the entry point. `_rate_region.py` states the constraints, in the order of
`_layout.py` and from the capacities of `_capacity.py`. `_central_path.py` is the search,
`_upper_bound.py` its proof, and `_recovery.py` makes an allocation of its last point.
"""
