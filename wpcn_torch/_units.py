"""Quantities as people type them ("30 dBm", "500mW", "50%") to SI numbers."""

import math
import re

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)")
_PREFIXES = {"": 0, "k": 3, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9, "p": -12, "f": -15}
_EXAMPLES = {
    "power": "1W, 500mW or 30dBm",
    "noise": "1e-8, 10nW or -50dBm",
    "efficiency": "0.5 or 50%",
    "circuit_energy": "2e-5 or 20uJ",
    "channel_error": "0.1 or -10dB",
    "steepness": "150, in 1/W",
    "rate_weights": "2,1,1,0.5",
}


def to_si(text: str, field: str) -> float:
    """Read `text` as a value of the field `field`, in watts, joules or a share."""
    example = _EXAMPLES.get(field, "24mW, 0.024 or -10dBm")
    unreadable = ValueError(f"cannot read {field} {text!r}: write it like {example}")
    match = _QUANTITY.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
    if not match:
        raise unreadable
    number, written = float(match[1]), "".join(match[2].split())
    unit = written.lower()
    if not unit:
        return number
    if field in ("steepness", "rate_weights"):
        raise unreadable
    if field == "channel_error":
        if unit != "db":
            raise unreadable
        return 10 ** min(number / 10, 308)
    if field == "efficiency":
        if unit != "%":
            raise unreadable
        return number / 100
    if field != "circuit_energy" and unit in ("dbm", "dbw"):
        decades = (number - 30 * (unit == "dbm")) / 10
        return 10**decades if decades < 308 else math.inf
    base = "j|joules?" if field == "circuit_energy" else "w|watts?"
    prefixed = re.fullmatch(f"(.?)(?:{base})", unit)
    if not prefixed or prefixed[1] not in _PREFIXES:
        raise unreadable
    if written[0] == "M":
        raise ValueError(
            f"{field} {text!r} is ambiguous: a capital M means mega; write m{written[1:]} for milli"
        )
    exponent = _PREFIXES[prefixed[1]]
    # Dividing by an exact power of ten makes "20uJ" the same float as 2e-5.
    return number * 10**exponent if exponent >= 0 else number / 10**-exponent
