"""Helpers that know nothing of the WPCN model.

`_io.py` has atomic writes and format versions, `_batch.py` records of tensors over a batch,
`_arrays.py` equations for torch and NumPy alike, and `_ties.py` clamps and minima with fixed
gradients.
"""
