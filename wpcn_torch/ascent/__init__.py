"""A batched local optimiser, which knows nothing of networks.

Start at `_ascent.py`, the main loop. `_maximise.py` is its public face.
"""
