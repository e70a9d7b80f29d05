"""Keeps compiled code on disk.

Unlike Numba's own cache, it reads a folder that it cannot write, notices an edit to any kernel, and
tells a damaged file by its checksum.
"""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ...support._io import as_path, atomic_write
from .._source import FOLDER, source_digest

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def file_name(name: str, *conditions: object) -> str:
    """Name the cache file of a function, as compiled from this source under these conditions."""
    key = repr((source_digest(), *conditions))
    return f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"


def _is_writable(folder: Path) -> bool:
    # Not by `tempfile`, which on Windows tries a denied folder 2³¹ times.
    probe = folder / f".{uuid.uuid4().hex}.partial"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.open("xb").close()
        probe.unlink()
    except OSError:
        return False
    return True


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield as_path(chosen) / "wpcn_torch"
    yield FOLDER / "__pycache__"
    own = as_path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache")
    if own.is_absolute():  # it is not, for a user without a home
        yield own / "wpcn_torch"


def load(name: str) -> bytes | None:
    """Read a cache file if it is intact. Folders after the first writable one are not searched."""
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(code).digest() == checksum:
                return code
        if _is_writable(folder):
            break
    return None


def store(name: str, code: bytes) -> bool:
    """Write it to the first folder that can be written. False if that fails."""
    folder = next(filter(_is_writable, _folders()), None)
    if folder is None:
        return False
    try:
        with atomic_write(folder / name, overwrite=True) as stream:
            stream.write(hashlib.sha256(code).digest() + code)
    except OSError:
        return False
    return True
