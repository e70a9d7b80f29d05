"""Methods and predictors side by side.

Start at `_compare.py`, which runs each method through `_measure.py`, and returns a `_comparison.py`
with one `_report.py` for each. `_sweep.py` joins comparisons along an axis. `_tables.py` and
`_plots.py` show them, and `_recipe.py` runs the recipes of `wpcn eval`.
"""
