"""The mathematics that the methods and the predictor share, all in torch ops.

Start at `_uplink.py`: MMSE receivers and SINR balancing. `_normalised.py` has the problem without
its units, and `_implicit.py` the derivative of optimal beams.
"""
