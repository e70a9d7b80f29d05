"""The uplink of any access scheme, for a downlink that is already decided.

Start at `_given_beams.py`. `_given_downlink.py` takes a covariance or a free τ, and
`_true_channels.py` scores a decision that was made on estimates. SINR balancing itself shares its
kernel with the optimal solver, and is in `optimal/_balancing.py`.
"""
