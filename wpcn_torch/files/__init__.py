"""Reading and writing files safely.

Start at `_io.py`: atomic writes, text in any encoding, and format versions. `_cells.py` splits
text tables, and `_lab_curve.py` reads a harvester from one; these three know nothing of the model.
`_settings.py` reads YAML recipes, and `_storage.py` saves and opens solutions.
"""
