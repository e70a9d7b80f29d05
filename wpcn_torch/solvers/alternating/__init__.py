"""The paper's optimal solution, as the paper finds it. Start at `_algorithm.py`.

What the paper describes:

- `_algorithm.py`: Algorithm 1, and the search over τ around it.
- `_uplink_step.py`: problem (18), by MMSE receivers and the Perron vector of Theorem 1.
- `_downlink_step.py`: problem (17), by the convex program (19) of `_cone_program.py`.
- `_start.py`: the first beams.

What a solver needs besides:

- `_scaling.py` removes the units, and `_polishing.py` refines the last covariance.
- `_tau_search.py` chooses which values of τ to try.
- `_cone_solver.py` solves and differentiates the programs of the `CvxpyLayer`.
- `_gradient.py` gives the gradients, and `_methods.py` joins it all to `solve`.
"""
