"""Reading and writing files safely.

Start at `_io.py`: atomic writes, text in any encoding, and format versions. `_settings.py` reads
YAML recipes, and `_storage.py` saves and opens solutions.
"""
