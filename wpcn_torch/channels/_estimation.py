"""From estimates to the channels behind them, and back."""

import torch
from torch import Tensor

from ..model._problem import Array, checked_links, joint_shape
from ..model._values import Given, checked
from ..support._devices import in_double
from ..support._ties import steep_root


def _disturbed(
    h: Array, g: Array | None, channel_error: Given, generator: torch.Generator, draws: int | None,
    shrink: bool,
) -> tuple[Tensor, Tensor | None]:  # fmt: skip
    """Each link plus noise of ν times its power; if `shrink`, over 1 + ν."""
    uplink, downlink = checked_links(h, g)
    share = in_double(checked(channel_error, "channel_error"), uplink.device)
    batch = joint_shape(
        {"h": uplink.shape[:-2], "g": downlink.shape[:-2], "channel_error": share.shape}
    )
    if draws is not None and draws < 1:
        raise ValueError(f"draws must be 1 or more, got {draws}")

    def around(link: Tensor) -> Tensor:
        link = link.to(link.dtype.to_complex())
        shape = (*(() if draws is None else (draws,)), *batch, *link.shape[-2:])
        noise = torch.randn(
            shape, dtype=torch.complex128, generator=generator, device=generator.device
        )
        ratio = share.to(link.real)[..., None, None]
        spread = steep_root(ratio) * link.shape[-2] ** -0.5
        is_zero = ~link.any(-2, keepdim=True)
        size = torch.linalg.vector_norm(link.masked_fill(is_zero, 1), dim=-2, keepdim=True)
        noisy = link + noise.to(link) * (spread * size.masked_fill(is_zero, 0))
        return noisy / (1 + ratio) if shrink else noisy

    return around(uplink), None if g is None else around(downlink)


def draw_true_channels(
    h: Array,
    g: Array | None = None,
    *,
    channel_error: Given,
    generator: torch.Generator,
    draws: int | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Draw h_k + e_k, with independent entries of e_k from CN(0, ν ‖h_k‖²/M), and likewise for g.

    The truth is then stronger than the estimate. To compare errors, see `estimate_channels`.

    Args:
        h: Estimates of the uplink channels `(..., M, K)`.
        g: Those of the downlink, `(..., N, K)`. `None` means `g = h`, with one error for both.
        channel_error: ν, as a ratio or like "-10 dB"; broadcasts against the batch shape.
        generator: The source of the errors.
        draws: If given, so many are drawn for each network, along a new first axis.

    Returns:
        The true `h` and `g`, which is `None` if the estimate's was. Gradients reach the estimates.
    """
    return _disturbed(h, g, channel_error, generator, draws, shrink=False)


def estimate_channels(
    h: Array,
    g: Array | None = None,
    *,
    channel_error: Given,
    generator: torch.Generator,
    draws: int | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Draw estimates (h_k + n_k)/(1 + ν) of true channels, with n_k from CN(0, ν ‖h_k‖²/M).

    That is the linear MMSE estimate at a pilot SNR of 1/ν. Its error has ν times its own power, so
    `channel_error` means what it does everywhere. The arguments and the result are as for
    `draw_true_channels`, with the truth and the estimates changing places.
    """
    return _disturbed(h, g, channel_error, generator, draws, shrink=True)
