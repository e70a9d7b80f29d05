"""Every method behind one call. Start at `_solve.py`; `_layers.py` has the `nn.Module` layers."""
