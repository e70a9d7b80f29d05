"""The system model, in batched torch ops. Start at `_physics.py`, which has the equations.

`_system.py` holds the hardware's constants, and `_fields.py` lists their units and ranges.
`_problem.py` joins them with the channels into one flat batch. `_access.py` computes the rates of
an allocation under SDMA, TDMA or NOMA, and `_solution.py` holds the result.
"""
