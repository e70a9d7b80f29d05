"""Runs any method.

Start at `_method.py`, which says what a method provides. `_chunks.py` feeds it networks, and
`_rescoring.py` scores its answers. `_driver.py` makes the whole solve one autograd node, with
`_backward.py`. `_compiled.py` is the base of the methods whose search is a kernel.
"""
