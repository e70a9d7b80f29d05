"""SDMA's local search, for a limited transmitter or the sum, with every gradient in closed form.

Start at `_starts.py`, the entry point. `_rows.py` states the problem for `sqp/`, and `_mix.py`
makes beams of its unknowns.
"""
