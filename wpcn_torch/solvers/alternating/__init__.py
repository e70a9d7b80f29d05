"""The paper's Algorithm 1. Start at `_alternating.py`.

It alternates the uplink step of `_perron.py` with the downlink step of `_downlink.py`, whose cone
program is in `_cone.py`, under the search of `_tau_search.py`.
"""
