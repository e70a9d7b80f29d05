"""Quantities as people type them ("30 dBm", "500mW", "50%") to SI numbers."""

import math
import re

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)")
_PREFIXES = {"": 0, "k": 3, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9, "p": -12, "f": -15}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}


def to_si(text: str, field: str, base: str, example: str) -> float:
    """Read `text` as a value of `field`, whose unit `base` is "W", "J", "Hz", "%", "dB" or none."""
    unreadable = ValueError(f"cannot read {field} {text!r}: write it like {example}")
    match = _QUANTITY.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
    if not match:
        raise unreadable
    number, written = float(match[1]), "".join(match[2].split())
    unit = written.lower()
    if not unit:
        return number
    if base == unit == "%":
        return number / 100
    if (base, unit) == ("dB", "db"):
        return 10 ** min(number / 10, 308)
    if base == "Hz" and unit in _HERTZ:
        return number * _HERTZ[unit]
    if base not in ("W", "J"):
        raise unreadable
    if base == "W" and unit in ("dbm", "dbw"):
        decades = (number - 30 * (unit == "dbm")) / 10
        return 10**decades if decades < 308 else math.inf
    prefixed = re.fullmatch("(.?)(?:j|joules?)" if base == "J" else "(.?)(?:w|watts?)", unit)
    if not prefixed or prefixed[1] not in _PREFIXES:
        raise unreadable
    if written[0] == "M":
        raise ValueError(
            f"{field} {text!r} is ambiguous: a capital M means mega; write m{written[1:]} for milli"
        )
    exponent = _PREFIXES[prefixed[1]]
    # Dividing by an exact power of ten makes "20uJ" the same float as 2e-5.
    return number * 10**exponent if exponent >= 0 else number / 10**-exponent
