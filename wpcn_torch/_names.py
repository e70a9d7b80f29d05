"""Names that the command line needs before torch is loaded."""

METHODS = (
    "optimal",
    "alternating",
    "zf-joint",
    "zf-separate",
    "zf-random",
    "tdma",
    "learned",
    "sample-average",
)
