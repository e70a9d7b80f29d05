"""Every method by name, in one table. The command line reads it without torch."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Listing:
    """Where a method is, what it takes, and how it looks in a figure."""

    home: str  # its `Method`, as module:class
    options: tuple[str, ...]
    style: tuple[str, Any, str]  # Okabe and Ito's colours suit colour-blind readers; line; marker
    is_slow: bool = False  # `compare` then leaves it out unless asked
    is_local: bool = False  # whether its answer is only a local optimum


_ITERATIVE = ("tol", "max_iterations")
_SEARCH = (*_ITERATIVE, "generator", "restarts")
_LOCAL = "solvers.local._local"
_ZF = "solvers._zero_forcing"
_CONCAVE = "solvers.tdma_noma._tdma_noma"
LISTINGS = {
    "optimal": Listing("solvers.optimal._optimal:Optimal", _ITERATIVE, ("#000000", "-", "o")),
    "alternating": Listing(
        "solvers.alternating._methods:Alternating",
        (*_ITERATIVE, "start"),
        ("#56B4E9", (0, (5, 1, 1, 1, 1, 1)), "P"),
        is_slow=True,
    ),
    "zf-joint": Listing(f"{_ZF}:ZfJoint", _ITERATIVE, ("#0072B2", "--", "s")),
    "zf-separate": Listing(f"{_ZF}:ZfSeparate", (), ("#009E73", "-.", "^")),
    "zf-random": Listing(f"{_ZF}:ZfRandom", ("generator",), ("#CC79A7", ":", "v")),
    "tdma": Listing(f"{_CONCAVE}:OptimalTdma", _ITERATIVE, ("#E69F00", (0, (1, 3)), "*")),
    "learned": Listing(
        "networks._predictor:Learned", ("channel_error",), ("#D55E00", (0, (6, 2)), "D")
    ),
    "sample-average": Listing(
        "solvers._sample_average:SampleAverage",
        ("max_iterations", "generator", "channel_error"),
        ("#AA4499", (0, (4, 1, 4, 3)), "H"),
        is_slow=True,
    ),
    "noma": Listing(f"{_CONCAVE}:OptimalNoma", _ITERATIVE, ("#117733", (0, (3, 1, 1, 1)), "x")),
    "local-sdma": Listing(
        f"{_LOCAL}:LocalSdma", _SEARCH, ("#333333", (0, (7, 1)), "8"), is_slow=True, is_local=True
    ),
    "local-tdma": Listing(
        f"{_LOCAL}:LocalTdma", _SEARCH, ("#B07A00", (0, (1, 1.5)), "p"), is_slow=True, is_local=True
    ),
    "local-noma": Listing(
        f"{_LOCAL}:LocalNoma",
        _SEARCH,
        ("#44AA77", (0, (5, 1, 2, 1)), "+"),
        is_slow=True,
        is_local=True,
    ),
}
METHODS = tuple(LISTINGS)


def is_local(name: str) -> bool:
    """Whether `name` is that of a method which finds only a local optimum."""
    return name in LISTINGS and LISTINGS[name].is_local
