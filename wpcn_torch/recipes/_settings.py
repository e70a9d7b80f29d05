"""YAML recipes: strict reading, overrides from the command line, and errors of one line."""

import difflib
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar

import numpy as np
import pydantic
import yaml

from ..model._fields import ABSENT_USERS_VERSION, SYSTEM_FIELDS
from ..model._system import System
from ..support._io import PathLike, as_path, read_text

_NULL = "tag:yaml.org,2002:null"


class _Loader(yaml.SafeLoader):
    """Reads YAML without the traps of version 1.1: 1e-3 as text, 010 as octal, repeated keys."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode):
                if value.tag == _NULL and not value.value:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} has no value; give it one, or delete it",
                        problem_mark=key.start_mark,
                    )
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        return int(node.value) if re.fullmatch(r"[+-]?\d+(_\d+)*", node.value) else node.value


class _Dumper(yaml.SafeDumper):
    """Quotes the text that `_Loader` would take for a number."""


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
for _side in (_Loader, _Dumper):
    _side.add_implicit_resolver(
        "tag:yaml.org,2002:float",
        re.compile(r"[+-]?(\d+\.?\d*|\.\d+)[eE][+-]?\d+$"),
        list("+-.0123456789"),
    )
_TYPED_BY_HAND = str.maketrans(
    {"\u00a0": " ", "\u2212": "-", "\u201c": '"', "\u201d": '"', "\ufeff": ""}
)


def _parse(text: str, origin: str) -> Any:
    # YAML forbids tabs in indentation, and PyYAML trips on them elsewhere too.
    text = text.translate(_TYPED_BY_HAND).expandtabs(2)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{origin}{line}: {error.problem}") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{origin}: {error}") from error


def _split_override(assignment: str) -> tuple[str, Any]:
    key, equals, text = assignment.partition("=")
    if not (equals and key.strip() and text.strip()):
        raise ValueError(f"cannot read the override {assignment!r}: write it like steps=500")
    return key.strip(), _parse(text, f"the override {key}")


def _assign(settings: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    node: Any = settings
    try:
        for part in parents:
            node = node[int(part)] if isinstance(node, list) else node.setdefault(part, {})
        node[int(last) if isinstance(node, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"cannot override {key}: the recipe has no such place") from error


def _known_keys(schema: dict[str, Any]) -> set[str]:
    return {
        key
        for part in (schema, *schema.get("$defs", {}).values())
        for key in part.get("properties", ())
    }


# The version that brought each key; an earlier reader does not know it.
_SINCE = (
    {name: field.version for name, field in SYSTEM_FIELDS.items()}
    | dict.fromkeys(
        (
            *("channel_error", "tau", "initial_weights", "imaginary", "downlink_imaginary"),
            *("error_draws", "gradient_clip", "power_spread_db", "weight_spread_db"),
            "samples_per_batch",
        ),
        2,
    )
    | {"beacon_antennas": 3, "given": 3, "held_out_seed": 6, "observe": 6, "timed": 6}
    | {"keep_uplink": 7}
)


def _version_of(node: Any) -> int:
    if isinstance(node, dict):
        swept = SYSTEM_FIELDS.get(str(node.get("parameter")))
        since = [_SINCE.get(key, 1) for key in node] + [swept.version if swept else 1]
        if 0 in np.ravel(node.get("rate_weights", ())):
            since.append(ABSENT_USERS_VERSION)
        return max(_version_of([*node.values()]), *since)
    return max(map(_version_of, node), default=1) if isinstance(node, list | tuple) else 1


class Settings(pydantic.BaseModel):
    """Frozen settings that refuse unknown keys."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def load(cls, path: PathLike | None = None, overrides: Iterable[str] = ()) -> Self:
        """Read settings from a YAML file.

        Args:
            path: The file. `None` starts from the defaults.
            overrides: Changes to apply afterwards, like "steps=500" or "system.power=2W".

        Returns:
            The settings.

        Raises:
            ValueError: If the file or an override is not valid. The message names the key.
        """
        return load_settings(cls, path, {}, overrides)

    def to_yaml(self) -> str:
        """Return YAML text that `load` reads back to the same settings."""
        return yaml.dump(self.model_dump(exclude_none=True), Dumper=_Dumper, sort_keys=False)

    @pydantic.model_validator(mode="after")
    def _state_the_version(self) -> Self:
        if stated := vars(self).get("version"):
            vars(self)["version"] = max(stated, _version_of(self.model_dump(exclude_none=True)))
        return self

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A pickle from an earlier release lacks the newer keys.
        newer = {name: field.default for name, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": newer | state["__dict__"]})


def as_stored(settings: Settings) -> dict[str, Any]:
    """The settings as their file gives them back, with lists for tuples."""
    return _parse(settings.to_yaml(), "settings")


Kind = TypeVar("Kind", bound=Settings)


def _explain(kind: type[Settings], error: pydantic.ValidationError) -> str:
    first = error.errors()[0]
    place = ".".join(str(part) for part in first["loc"])
    if first["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        close = difflib.get_close_matches(
            str(first["loc"][-1]).lower(), _known_keys(kind.model_json_schema()), 1
        )
        return f"unknown key {place!r}" + "".join(f"; did you mean {key!r}?" for key in close)
    message = first["msg"].removeprefix("Value error, ")
    if first["type"] != "value_error":
        message += f", got {first['input']!r:.60}"
    return f"{place}: {message}" if place else message


def load_settings(
    kind: type[Kind], path: PathLike | None, changes: dict[str, Any], overrides: Iterable[str]
) -> Kind:
    """The file's settings, then the `changes` under dotted keys, then "key=value" `overrides`."""
    settings: Any = {}
    if path is not None:
        settings = _parse(read_text(as_path(path)), str(path))
        if not isinstance(settings, dict):
            raise ValueError(f"{path} must hold lines of the form `key: value`")
    defaults = kind().model_dump(mode="json", exclude_none=True)
    for key, value in [*changes.items(), *map(_split_override, overrides)]:
        if (top := key.split(".")[0]) in defaults:
            settings.setdefault(top, defaults[top])
        _assign(settings, key, value)
        for name in _HARVESTING:  # a flag for one replaces the file's setting of the other
            if (
                key.removeprefix("system.") in _HARVESTING - {name}
                and f"system.{name}" not in changes
            ):
                settings.get("system", {}).pop(name, None)
    return _validated(kind, settings, path or "settings")


def settings_from(kind: type[Kind], text: str, origin: PathLike) -> Kind:
    """Parse settings from YAML `text` that was stored inside the file `origin`."""
    return _validated(kind, _parse(text, str(origin)), origin)


def _validated(kind: type[Kind], settings: Any, origin: PathLike) -> Kind:
    try:
        return kind.model_validate(settings)
    except pydantic.ValidationError as error:
        raise ValueError(f"{origin}: {_explain(kind, error)}") from None


_HARVESTING = {"efficiency", "harvester"}


def _in_si(given: Any) -> Any:
    if isinstance(given, System):
        return given.to_dict()
    if not isinstance(given, dict):
        return given
    known = {name: given[name] for name in SYSTEM_FIELDS if given.get(name) is not None}
    system = System(**known)
    # A field at its default is kept, since it may replace another value.
    converted = vars(system) | system.to_dict()
    return given | {name: converted[name] for name in known}


class _Overrides(Settings):
    def over(self, base: System) -> System:
        """`base` with these fields replaced."""
        own, kept = self.model_dump(exclude_none=True), base.to_dict()
        if own.keys() & _HARVESTING:  # either replaces the other
            kept = {name: value for name, value in kept.items() if name not in _HARVESTING}
        return System(**kept | own)


_KINDS: dict[str | None, Any] = {
    "sample": float,
    "user": float | list[float],
    None: dict | str | int,
}
if TYPE_CHECKING:
    _SystemFields = _Overrides
else:  # the fields of a `System` that a recipe sets, in SI units
    _SystemFields = pydantic.create_model(
        "_SystemFields",
        __base__=_Overrides,
        **{name: (_KINDS[field.axis] | None, None) for name, field in SYSTEM_FIELDS.items()},
    )
SystemSettings = Annotated[_SystemFields, pydantic.BeforeValidator(_in_si)]
NO_CHANGE = _SystemFields()
