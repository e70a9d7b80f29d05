"""Runs any method, scores its answer, and makes it differentiable.

Start at `_method.py`, which says what a method provides. `_chunks.py` feeds it samples and scores
what it allocates. `_driver.py` makes the whole solve one autograd node, whose backward pass is in
`_backward.py`. `_compiled.py` is the base of the methods whose search is a kernel.
"""
