"""What every search knows of one network.

Start at `_batch.py`, which has the arrays that come in and go out. `_links.py` reads channels,
`_supply.py` the users' energy, and `_journal.py` records how each search ended.
"""
