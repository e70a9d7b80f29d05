"""One sample's data, as every search reads it from a batch.

Start at `_batch.py`, which has the arrays that come in and go out. `_links.py` reads the channels,
`_harvest.py` and `_supply.py` the users' energy, and `_search_log.py` records how each search
ended.
"""
