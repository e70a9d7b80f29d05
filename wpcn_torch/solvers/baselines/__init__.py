"""What the optimum is compared with: the ZF designs in `_zero_forcing.py`, and `_tdma.py`."""
