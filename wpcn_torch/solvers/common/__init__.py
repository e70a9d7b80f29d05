"""What the methods and the predictor share.

Start at `_uplink.py`: MMSE receivers and balanced SINRs. `_demand.py` has the normalised problem,
and `_implicit.py` the derivative of optimal beams. All of it is torch ops.
"""
