"""What every figure shares.

Start at `_figures.py`, which sizes and saves them. `_style.py` has the look of each method, and
`_patterns.py` and `_power_map.py` the pictures of one sample.
"""
