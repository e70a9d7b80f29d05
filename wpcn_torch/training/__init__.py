"""Training in Lightning.

Start at `_train.py`, which runs a recipe with the module of `_module.py`, the batches of
`_data_module.py`, a loss of `_losses.py` and the trainer of `_trainer.py`. `_generate.py` labels
data sets.
"""
