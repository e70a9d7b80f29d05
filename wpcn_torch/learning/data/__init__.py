"""Channels to learn from.

Start at `_generate.py`, which writes the data sets that `_dataset.py` reads. `_sources.py` serves
batches from a scenario, a data set or a file.
"""
