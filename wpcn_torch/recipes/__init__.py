"""Recipes: the YAML settings of training and evaluation, and the batches that follow from them.

`_recipe.py` has the keys of a training run, `_source.py` those of one source of channels, and
`_settings.py` reads the YAML. `_supply.py` serves batches from a scenario, a data set or a file.
The `.yaml` files are the recipes that `wpcn recipe` lists.
"""
