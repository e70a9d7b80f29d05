"""A sweep's own record in its folder: a manifest, and one file for each point that has ended."""

import hashlib
import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from ..support._io import check_format, format_tag, read_json, refuse_used_folder, write_json
from ..support._tensor_files import read_tensors, write_tensors
from ._comparison import Comparison
from ._points import Point, Value, in_order
from ._tables import as_text

MANIFEST = "manifest.json"
_VERSION = 7
_LONGEST_WORD = 40


def word_for(value: Value) -> str:
    """Shorten a value to something that any file system takes in a name."""
    return re.sub(r"[^\w.+-]+", "_", as_text(value))[:_LONGEST_WORD]


@dataclass(frozen=True)
class Manifest:
    """What a folder's sweep is of."""

    label: str
    values: list[Value]  # also those that have not run yet
    math: bool
    # `wpcn eval` names the CSV's first column and the subfolders after the swept parameter.
    parameter: str | None = None
    unit: str = ""

    @property
    def column(self) -> str:
        """The heading of the values in `sweep.csv`."""
        return f"{self.parameter}_{self.unit.lower()}".rstrip("_") if self.parameter else self.label

    def subfolders(self) -> dict[Value, str]:
        """Name the subfolder of each value."""
        values = in_order(self.values)
        if self.parameter is None:
            return {value: f"{place}_{word_for(value)}" for place, value in enumerate(values)}
        words = (value if isinstance(value, str) else f"{value:g}" for value in values)
        return {v: f"{self.parameter}_{w}{self.unit}" for v, w in zip(values, words, strict=True)}

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read the manifest of a folder."""
        found = read_json(folder / MANIFEST)
        check_format(found, "sweep-manifest", _VERSION, folder / MANIFEST)
        return cls(**found["sweep"])

    def write(self, folder: Path) -> None:
        """Write the manifest, in place of any earlier one."""
        content = format_tag("sweep-manifest", _VERSION) | {"sweep": asdict(self)}
        write_json(folder / MANIFEST, content, overwrite=True)


def claim(folder: Path, manifest: Manifest, resume: bool) -> None:
    """Begin a sweep in `folder`, or add the manifest's values to the same sweep there."""
    if not (folder / MANIFEST).exists():
        if resume and (folder / "sweep.pdf").exists():
            raise FileExistsError(
                f"{folder} is from an earlier release, which kept no sample's rate, so it cannot "
                "be resumed; choose another folder"
            )
        refuse_used_folder(folder)
        manifest.write(folder)
        return
    if not resume:
        raise FileExistsError(
            f"{folder} already holds a sweep; choose another folder, or resume it"
        )
    stored = Manifest.read(folder)
    if stored.label != manifest.label:
        raise ValueError(
            f"{folder} holds a sweep of {stored.label!r}, not of {manifest.label!r}, so it cannot "
            "be resumed; choose another folder"
        )
    asked = {*map(as_text, manifest.values)}
    values = [*manifest.values, *(v for v in stored.values if as_text(v) not in asked)]
    Manifest(stored.label, values, manifest.math, stored.parameter, stored.unit).write(folder)


def point_path(folder: Path, value: Value) -> Path:
    """Name a point's file. The hash tells apart values that differ only in case or punctuation."""
    digest = hashlib.sha256(as_text(value).encode()).hexdigest()[:8]
    return folder / f"rates_{word_for(value)}_{digest}.safetensors"


def write_point(folder: Path, value: Value, point: Point) -> None:
    """Store a point whole, in one atomic step."""
    content: dict[str, Any] = format_tag("sweep-point", _VERSION) | {"value": value}
    if isinstance(point, Comparison):
        content["comparison"], tensors = point._as_stored()
    else:
        content["methods"], tensors = [*point], {f"rates/{n}": r for n, r in point.items()}
    text = json.dumps(content, allow_nan=False)
    write_tensors(point_path(folder, value), tensors, text, {"wpcn": text})


def read_point(folder: Path, value: Value) -> Point:
    """Read what `write_point` stored."""
    path = point_path(folder, value)
    tensors: dict[str, Tensor]
    tensors, metadata = read_tensors(path, lambda metadata: metadata.get("wpcn"))
    content = json.loads(metadata.get("wpcn", "null"))
    check_format(content, "sweep-point", _VERSION, path)
    if "comparison" in content:
        return Comparison._from_stored(content["comparison"], tensors)
    return {name: tensors[f"rates/{name}"] for name in content["methods"]}
