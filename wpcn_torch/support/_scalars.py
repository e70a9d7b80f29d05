"""Options that come as the scalars of NumPy or torch."""

from typing import Any

import numpy as np
from torch import Tensor


def as_scalar(value: Any) -> Any:
    """Such a scalar as Python's own number, and anything else as it is."""
    if not isinstance(value, np.generic | np.ndarray | Tensor) or value.ndim:
        return value
    number = np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value)[()]
    # Through its digits, so that a single-precision 0.1 is not just over a limit of 0.1.
    return float(str(number)) if isinstance(number, np.floating) else np.asarray(number).item()
