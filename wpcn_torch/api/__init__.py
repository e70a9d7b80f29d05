"""The public entry points to the solvers. Start at `_solve.py`; `_layers.py` has the layers."""
