"""A primal-dual interior-point method over an energy covariance, and the programs that it solves.

The method: start at `_program.py`, which states the problem. `_newton_system.py` finds a step, and
`_step.py` takes it.

The programs: `_least_power.py` is the short one. For TDMA and NOMA start at `_concave.py`, the
entry point. `_region.py` states their constraints, from the capacities of `_capacity.py`.
`_path.py` is the search, `_ceiling.py` its proof, and `_tidy.py` makes an allocation of its point.
"""
