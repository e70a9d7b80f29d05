"""The global optimum with its proof. Start at `_optimal.py`.

`_peak.py` climbs to a local peak, by Newton's method (`_newton.py`), else by an interior-point
method (`_interior.py`), else by cutting planes (`_cutting.py`). `_proof.py` shows that no other
peak is higher, with the ceilings of `_bound.py`. `_gradient.py` differentiates the optimum.
"""
