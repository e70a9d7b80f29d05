"""What the access point sees of the channels, by a function of the user's own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..support._user_code import imported_function, name_of

Links = tuple[Tensor, Tensor | None]
Observe = Callable[[Tensor, Tensor | None, torch.Generator], Links]

NOT_BOTH = "give observe or channel_error, not both: each says what the access point sees"


def as_observe(given: Any) -> Observe:
    """Return the `observe` function, which may be given by its import path."""
    if isinstance(given, str):
        return imported_function(given, "observe", "of h, g and a generator")
    if not callable(given):
        raise ValueError(f"observe must be a function of h, g and a generator, got {given!r}")
    return given


def _checked(seen: Any, truth: Tensor | None, link: str, who: str) -> Tensor | None:
    if truth is None and seen is None:
        return None
    if truth is None:
        raise ValueError(f"{who} must return None as g where it is given None, as here")
    if not isinstance(seen, Tensor) or seen.shape != truth.shape:
        found = f"shape {tuple(seen.shape)}" if isinstance(seen, Tensor) else type(seen).__name__
        raise ValueError(
            f"{who} must return {link} as a tensor of shape {tuple(truth.shape)}, got {found}"
        )
    if not seen.isfinite().all():
        raise ValueError(f"{who} returned {'NaN' if seen.isnan().any() else 'infinity'} in {link}")
    return seen.detach().to(truth.device).to(torch.complex128)


def _copy(link: Tensor) -> Tensor:
    """Copy a channel to the CPU, where the generator is, so that a seed repeats on any device."""
    return link.to("cpu", torch.complex128, copy=True)


def observed(observe: Observe, h: Tensor, g: Tensor | None, generator: torch.Generator) -> Links:
    """Call `observe` on copies of the true channels `(B, M, K)`, and check its result."""
    who = f"observe ({name_of(observe)})"
    seen = observe(_copy(h), None if g is None else _copy(g), generator)
    if not isinstance(seen, tuple | list) or len(seen) != 2:
        raise ValueError(f"{who} must return a pair (h, g), got a {type(seen).__name__}")
    uplink = _checked(seen[0], h, "h", who)
    assert uplink is not None
    return uplink, _checked(seen[1], g, "g", who)
