"""Where channels come from.

`_scenario.py` draws them, `_geometry.py` makes them from positions, and `_paper.py` has the paper's
example. For files start at `_load.py`: a reader per format lists its arrays, `_catalogue.py` picks
one, and `_axes.py` orders its axes.
"""
