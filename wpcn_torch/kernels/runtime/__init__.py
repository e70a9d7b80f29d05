"""Compiling and running. Nothing here knows the model.

Start at `_threads.py`, which runs an `EntryPoint` over a batch. `_compile.py` builds it, and
`_records.py` has its working memory. The quick way to compile uses the internals of Numba 0.68.
Any other version is used through its public interface, which takes several times as long and needs
a writable cache.
"""
