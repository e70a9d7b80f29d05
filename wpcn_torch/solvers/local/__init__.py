"""Local searches for problems that no exact method covers, with upper bounds from relaxations.

Start at `_local.py`. `_search.py` says what a search provides: `_joint.py` is that of SDMA, and
`_nested.py` that of TDMA and NOMA. `_starts.py` and `_user_selection.py` choose the starting
points. `_upper_bounds.py` and `_relaxation.py` have the bounds, which docs/proof.md derives.
"""
