"""What training and evaluation are told about their channels, and the batches that follow from it.

A `_recipe.py` lists each `_source.py`. `_supply.py` serves its batches from a scenario, a data set
or a file.
"""
