"""Safe files: nothing half written, nothing overwritten unasked, no code run from them."""

import json
import os
import re
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

PathLike = str | os.PathLike[str]
LOCK_FILE = ".lock"
_LFS_POINTER, _LONGEST_POINTER = re.compile(rb"version \S*git-lfs\S*\s+oid "), 1024  # bytes
_WAITS = (0.01, 0.05, 0.2, 0.5)  # in seconds


def as_path(path: PathLike) -> Path:
    """`path` with a leading ~ expanded, as Lightning and the shell would read it."""
    return Path(os.path.expanduser(path))  # noqa: PTH111  (this one never raises)


def require_file(path: Path) -> None:
    """Raise unless `path` is a file with something in it."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if not path.stat().st_size:
        raise ValueError(f"{path} is empty")
    if path.stat().st_size < _LONGEST_POINTER and _LFS_POINTER.match(path.read_bytes()):
        raise ValueError(
            f"{path} is only a Git LFS pointer; fetch the real file with `git lfs pull`"
        )


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Raise if writing the file `path` would destroy something unasked."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists; choose another name, or ask to overwrite it")


def refuse_used_folder(path: Path, overwrite: bool = False) -> None:
    """Raise unless `path` is absent, an empty folder, or a folder that may be overwritten."""
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file, not a folder")
    if path.exists() and not overwrite and any(not is_partial(entry) for entry in path.iterdir()):
        raise FileExistsError(f"{path} already exists and is not empty; choose another folder")


def is_partial(path: Path) -> bool:
    """Whether `path` is only what a kill left behind: half an `atomic_write`, or a free lock."""
    return path.name == LOCK_FILE or (path.name.startswith(".") and path.suffix == ".partial")


def _replace(source: Path, path: Path) -> None:
    """Rename a file, with retries: Windows refuses while a virus scanner has it open."""
    for wait in _WAITS:
        with suppress(PermissionError):
            source.replace(path)
            return
        time.sleep(wait)
    source.replace(path)


@contextmanager
def atomic_write(path: Path, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A stream whose contents appear at `path` whole, or not at all."""
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        refuse_existing(path, overwrite)
        _replace(partial, path)
    except OSError as error:
        if error.errno and error.filename is None:  # a full disk names no file
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str, overwrite: bool = False) -> None:
    """Write UTF-8 `text` atomically."""
    with atomic_write(path, overwrite) as stream:
        stream.write(text.encode())


def write_json(path: Path, content: Any, overwrite: bool = False) -> None:
    """Write strict JSON atomically."""
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n", overwrite)


def read_json(path: Path) -> Any:
    """Read what `write_json` wrote."""
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from error


def read_text(path: Path) -> str:
    """The text of `path` in UTF-8, UTF-16 or UTF-32, or else in the Windows code page."""
    require_file(path)
    raw = path.read_bytes()
    if raw.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        encodings = ["utf-32"]
    elif raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        encodings = ["utf-16"]
    elif b"\0" in raw[:4]:  # the first character may be a minus sign outside ASCII
        encodings = ["utf-16-le" if raw.index(0) % 2 else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # DOS tools end a file with Ctrl-Z.
            return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError(f"{path} is not text in an encoding that we know, or it is cut short")


def _check_archive(path: Path) -> None:
    """Verify the CRCs that `torch.save` writes, since `torch.load` ignores them."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(member.CRC for member in archive.infolist()) and archive.testzip():
                raise zipfile.BadZipFile


def load_torch_file(path: Path, mmap: bool = False) -> Any:
    """What `torch.save` wrote to `path`, if it is only tensors and plain containers."""
    import torch

    try:
        _check_archive(path)
        return torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
    except Exception as error:
        if "Unsupported global" not in str(error):
            raise ValueError(f"{path} is damaged ({type(error).__name__})") from error
        advice = "; save NumPy arrays with numpy.savez, or make them tensors first" * (
            "GLOBAL numpy" in str(error)
        )
        raise ValueError(
            f"{path} holds objects other than tensors, which are never unpickled{advice}"
        ) from error


def format_tag(kind: str, version: int) -> dict[str, Any]:
    """Return the two entries that start each of our formats.

    A file takes the lowest version that holds it, so that an older release refuses only what it
    would misread. Each version adds:

    2. Harvesters, rate weights, channel error, and the labels of other methods.
    3. The sum rate, stored energy, a beacon, NOMA, TDMA's slots, and `given`.
    4. Transmitters, beacons, peak power, `ProjectingNetwork`, and shares of a local method.
    5. Comparisons with a `reference`, or with channels of a method's own.
    6. `observe`, `held_out_seed`, untimed comparisons, and the count `not_converged`.
    7. `keep_uplink`, the mark of a better uplink, `test/samples`, a sweep's rates, absent users,
       and a trained `observe`.
    """
    return {"format": f"wpcn-{kind}", "version": version}


def check_format(header: Any, kind: str, version: int, path: Path) -> None:
    """Raise unless `header` has the `format_tag` of a version that this release reads."""
    if not isinstance(header, dict) or header.get("format") != f"wpcn-{kind}":
        raise ValueError(f"{path} is not a wpcn {kind} file")
    if header.get("version") not in range(1, version + 1):
        raise ValueError(
            f"{path} has {kind} format version {header.get('version')}, and this release reads up "
            f"to {version}; upgrade wpcn-torch"
        )
