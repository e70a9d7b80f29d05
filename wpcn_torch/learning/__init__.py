"""The predictor of τ and the beams.

Start in `networks`, which has the predictor and its networks. `data` has labelled data sets and
the sources of batches, and `training` the recipes, the losses and Lightning.
"""
