"""Our own file formats: solutions in `_solutions.py`, and data sets in `_dataset.py`."""
