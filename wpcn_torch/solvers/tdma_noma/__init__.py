"""The exact optima of TDMA and NOMA. Their search is the kernel in `kernels/tdma_noma`.

`_tdma_noma.py` calls that kernel. `_gradient.py` differentiates its optimality conditions,
`_slots.py` TDMA's slots, and `_undecided_beams.py` beams that are not unique. `_time_sharing.py`
turns NOMA's rates into decoding orders.
"""
