"""Compiling and running. Nothing here knows the model.

Start at `_threads.py`, which runs an `EntryPoint` over a batch. `_compile.py` builds it, and
`_records.py` has its working memory.
"""
