"""SDMA's local search, for a limited transmitter or the sum rate, with gradients in closed form.

Start at `_multistart.py`, the entry point. `_formulation.py` states the problem for `sqp/`, and
`_beams.py` makes beams of its unknowns.
"""
