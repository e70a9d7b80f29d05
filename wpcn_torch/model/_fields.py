"""Every number that describes a system, in one table. The command line reads it without torch."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Field:
    """What a number means, and how it may be given."""

    unit: Literal["W", "J", "%", "dB", ""]  # "%" is a share of at most 1, "dB" any other ratio
    # Whether there is a value for each sample, each user or each point of a measured curve. It is
    # None for a field that is not a number.
    axis: Literal["sample", "user", "point", None]
    example: str
    flag: str = ""  # the help text of its command-line flag
    may_be_zero: bool = False
    default: Any = None  # a field that has this value is not in use
    version: int = 1  # of a file that uses it
    choices: tuple[str, ...] = ()  # of a field that is a word


ABSENT_USERS_VERSION = 7  # of a file in which a rate weight is 0
OBJECTIVES = ("min", "sum")
TRANSMITTERS = ("digital", "per-antenna", "analog")
SYSTEM_FIELDS = {
    "power": Field("W", "sample", "1W, 500mW or 30dBm", "transmit power (default 1W)"),
    "efficiency": Field("%", "sample", "0.5 or 50%", "harvesting efficiency (default 50%)"),
    "noise": Field("W", "sample", "1e-8, 10nW or -50dBm", "noise power (default -50dBm)"),
    "circuit_energy": Field(
        "J", "user", "2e-5 or 20uJ", "per user and block (default 0)", may_be_zero=True
    ),
    "harvester": Field(
        "",
        None,
        "linear:50%,40%, logistic:24mW,150,14mW or piecewise:6uW=0,160uW=54uW",
        "in place of --efficiency: the file of a measured curve, or a curve",
        version=2,
    ),
    "rate_weights": Field(
        "",
        "user",
        "2,1,1,0.5",
        "each user's weight in the objective; 0 if absent",
        may_be_zero=True,
        version=2,
    ),
    "objective": Field(
        "",
        None,
        "min or sum",
        "the minimum user rate (default) or the sum rate",
        default="min",
        choices=OBJECTIVES,
        version=3,
    ),
    "stored_energy": Field(
        "J",
        "user",
        "2e-5 or 20uJ",
        "what each user may spend beside its harvest (default 0)",
        may_be_zero=True,
        default=0.0,
        version=3,
    ),
    "transmitter": Field(
        "",
        None,
        "digital or per-antenna or analog",
        "a limit on the total power (default), on each antenna's, or one beam of phases",
        default="digital",
        version=4,
        choices=TRANSMITTERS,
    ),
    "beacons": Field(
        "",
        None,
        "2",
        "equal groups of antennas, each with its share of the power (default 1)",
        default=1,
        version=4,
    ),
    "peak_power": Field(
        "W", "user", "1e-5 or 10uW", "the most that a user may send with", version=4
    ),
}
# The fields that are choices rather than quantities, which a file keeps as they are.
SETTINGS = ("objective", "transmitter", "beacons")
_WATTS = "24mW, 0.024 or -10dBm"
HARVESTER = "harvester_"  # in front of its parameters' names, where a system is flat
FIELDS = SYSTEM_FIELDS | {
    "harvester_efficiency": Field("%", "user", "0.5 or 50%"),
    "harvester_saturation": Field("W", "user", _WATTS),
    "harvester_steepness": Field("", "user", "150, in 1/W"),
    "harvester_midpoint": Field("W", "user", _WATTS, may_be_zero=True),
    "harvester_inputs": Field("W", "point", _WATTS, may_be_zero=True),
    "harvester_outputs": Field("W", "point", _WATTS, may_be_zero=True),
}
# Arguments of a call, which are read and checked in the same way.
QUANTITIES = FIELDS | {
    "tau": Field("", "sample", "0.5"),
    "channel_error": Field("dB", "sample", "0.1 or -10dB", may_be_zero=True),
    "demand": Field("W", "user", _WATTS, may_be_zero=True),
    "received": Field("W", "user", _WATTS, may_be_zero=True),
}
