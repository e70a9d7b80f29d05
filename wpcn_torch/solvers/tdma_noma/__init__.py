"""TDMA and NOMA. `_concave.py` calls the kernel, and `_gradient.py` linearises."""
