"""Runs any method.

Start at `_method.py`, which says what a method provides. `_chunks.py` feeds it networks and scores
its answers, and `_driver.py` makes the whole solve one autograd node.
"""
