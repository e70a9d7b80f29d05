"""Local searches for what no exact method takes, with ceilings from relaxations that one does.

Start at `_local.py`. docs/proof.md has the ceilings.
"""
