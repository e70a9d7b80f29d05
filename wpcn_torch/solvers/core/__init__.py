"""What the methods and the predictor share.

Start at `_uplink.py`: MMSE receivers and balanced SINRs. `_demand.py` turns an uplink into the
energy that the downlink must deliver, and `_numerics.py` has the batched linear algebra.
"""
