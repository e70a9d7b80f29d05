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
# How a channel file is read: flags, keys of a recipe's source, and arguments of `load_links`.
FILE_KEYS = (
    "variable",
    "axes",
    "conjugate",
    "imaginary",
    "downlink_file",
    "downlink_variable",
    "downlink_imaginary",
)
