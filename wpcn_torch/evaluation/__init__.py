"""Methods and predictors side by side.

Start at `_compare.py`, which makes a `_comparison.py` with one `_report.py` per entrant.
`_tables.py` and `_plots.py` show it, and `_plan.py` runs the recipes of `wpcn eval`.
"""
