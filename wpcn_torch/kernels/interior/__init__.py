"""A primal-dual interior-point method over an energy covariance.

Start at `_program.py`, which states the problem. `_newton_system.py` finds a step, and `_step.py`
takes it. `_least_power.py` is a short program that it solves, and `kernels/tdma_noma` a long one.
"""
