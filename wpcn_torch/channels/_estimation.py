"""Imperfect CSI: draws true channels around an estimate, and estimates of true channels."""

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
    """Add Gaussian noise of ν times its power to each link; if `shrink`, divide by 1 + ν."""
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
    """Draw true channels h_k + e_k around estimates, with entries of e_k from CN(0, ν ‖h_k‖²/M).

    The truth is then stronger than the estimate. To compare errors, see `estimate_channels`.

    Args:
        h: Estimates of the uplink channels `(..., M, K)`.
        g: Estimates of the downlink `(..., N, K)`. `None` means `g = h`, with one error for both.
        channel_error: ν, as a ratio or like "-10 dB"; broadcasts against the batch shape.
        generator: The source of the errors.
        draws: If given, so many are drawn for each sample, along a new first axis.

    Returns:
        The true `h` and `g`, which is `None` if the estimate's was. Gradients reach the estimates.

    Raises:
        ValueError: If `channel_error` is negative, or the shapes do not broadcast.

    Example:
        >>> import torch
        >>> import wpcn_torch as wpcn
        >>> h, g = wpcn.draw_true_channels(
        ...     wpcn.paper_channel(), channel_error="-10 dB", generator=torch.Generator(), draws=3
        ... )
        >>> tuple(h.shape), g
        ((3, 6, 4), None)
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
    `channel_error` means what it does everywhere.

    Args:
        h: The true uplink channels `(..., M, K)`.
        g: The true downlink channels `(..., N, K)`. `None` means `g = h`, with one error for both.
        channel_error: ν, as a ratio or like "-10 dB"; broadcasts against the batch shape.
        generator: The source of the noise.
        draws: If given, so many are drawn for each sample, along a new first axis.

    Returns:
        The estimates of `h` and of `g`, which is `None` if `g` was. Gradients reach the truth.

    Raises:
        ValueError: If `channel_error` is negative, or the shapes do not broadcast.

    Example:
        >>> import torch
        >>> import wpcn_torch as wpcn
        >>> h = wpcn.paper_channel()
        >>> wpcn.estimate_channels(h, channel_error=0, generator=torch.Generator())[0].equal(h)
        True
    """
    return _disturbed(h, g, channel_error, generator, draws, shrink=True)
