"""Keeps a process from forking halfway through a compile, or an import that leads to one.

The child would inherit locks whose thread it does not have, and wait for them for ever.
"""

import logging  # noqa: F401  (its own lock must be taken after ours, so it registers first)
import os
import threading

no_fork = threading.RLock()  # a fork in another thread waits while this is held

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release
    )
