"""The formats: solutions in `_storage.py`, data sets in `_dataset.py`, YAML in `_settings.py`."""
