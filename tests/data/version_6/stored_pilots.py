import torch


def seen(h, g, generator):
    return h + 1e-3 * torch.randn(h.shape, dtype=h.dtype, generator=generator), None
