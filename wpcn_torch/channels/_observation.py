"""What the access point sees of the channels, by a function or a module of the user's own."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..support._devices import CPU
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


def is_trainable(observe: Observe | None) -> bool:
    """Tell whether `observe` is a module with a parameter that is not frozen."""
    return isinstance(observe, nn.Module) and any(p.requires_grad for p in observe.parameters())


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
    return seen.to(truth.device).to(torch.complex128)


def _device_of(observe: Observe) -> torch.device:
    """A module works where its weights are. A function gets the CPU, where the generator is."""
    held = chain(observe.parameters(), observe.buffers()) if isinstance(observe, nn.Module) else ()
    return next((tensor.device for tensor in held), CPU)


def observed(
    observe: Observe,
    h: Tensor,
    g: Tensor | None,
    generator: torch.Generator,
    keep_graph: bool = False,
) -> Links:
    """Call `observe` on copies of the true channels `(B, M, K)`, and check its result."""
    who, device = f"observe ({name_of(observe)})", _device_of(observe)
    copies = (
        None if link is None else link.to(device, torch.complex128, copy=True) for link in (h, g)
    )
    seen = observe(*copies, generator)  # type: ignore[call-arg,arg-type]
    if not isinstance(seen, tuple | list) or len(seen) != 2:
        raise ValueError(f"{who} must return a pair (h, g), got a {type(seen).__name__}")
    uplink, downlink = _checked(seen[0], h, "h", who), _checked(seen[1], g, "g", who)
    assert uplink is not None
    if keep_graph:
        return uplink, downlink
    return uplink.detach(), None if downlink is None else downlink.detach()
