"""A digest of the kernels' source as it was imported. The files may have been edited since."""

import hashlib
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent


def _digest_of(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


_digests = {path: _digest_of(path) for path in sorted(FOLDER.rglob("*.py"))}


@cache
def note_import(file: str) -> None:
    """Record a kernel file's digest as it is imported, which may be long after the package."""
    if (path := Path(file)).is_relative_to(FOLDER):
        _digests[path] = _digest_of(path)


def source_digest() -> str:
    """Return one digest of the source of all kernels, which keys the cache."""
    return hashlib.sha256(b"".join(_digests.values())).hexdigest()[:16]
