"""Neural networks, and the predictor that makes their outputs feasible.

Start at `_predictor.py`. A neural network reads `_features.py`; `_mlp.py` is the simplest one.
`_weights.py` builds them by name, and stores them.
"""
