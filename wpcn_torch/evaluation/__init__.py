"""Methods and predictors side by side.

Start at `_compare.py`, which runs each method through `_measure.py`, and returns a `_comparison.py`
with one `_report.py` for each. `_tables.py`, `_markup.py` and `_plots.py` show them.

`_sweep.py` joins `_points.py` along an axis. `_point_files.py` stores those, and `_sweep_export.py`
and `_sweep_plots.py` write the rest of its folder. `_recipe.py` runs the recipes of `wpcn eval`.
"""
