"""The baseline neural network."""

import torch
from torch import Tensor, nn

from ..support._errors import Unsupported
from ._features import Features


class MLPNetwork(nn.Module):
    """A plain multilayer perceptron on the flattened features, for one number of users.

    Args:
        users: Their number, K.
        width: The size of each hidden layer.
        depth: The number of hidden layers.
        beams: How many energy beams it emits.

    Raises:
        ValueError: If an argument is under 1.

    Example:
        >>> import wpcn_torch as wpcn
        >>> tau, beams = wpcn.Predictor(wpcn.MLPNetwork(users=4))(wpcn.paper_channel())
        >>> tuple(beams.shape)
        (6, 1)
    """

    def __init__(self, users: int = 4, width: int = 256, depth: int = 3, beams: int = 1) -> None:
        super().__init__()
        if min(users, width, depth, beams) < 1:
            raise ValueError("users, width, depth and beams must all be 1 or more")
        self.arguments = {"users": users, "width": width, "depth": depth, "beams": beams}
        self.users = users
        layers: list[nn.Module] = []
        for size in [4 * users * users + 3 * users] + [width] * (depth - 1):
            layers += [nn.Linear(size, width), nn.SiLU()]
        self.layers = nn.Sequential(*layers, nn.Linear(width, 1 + 2 * users * beams))

    def forward(self, features: Features) -> tuple[Tensor, Tensor]:
        """Predict τ and the energy beams.

        Args:
            features: The inputs for B samples of K users.

        Returns:
            The logit of τ `(B,)`, and the beams' complex coefficients `(B, K, L)`.

        Raises:
            Unsupported: A `ValueError`, if K is not the number that it was built for.
        """
        log_snr = features.log_snr
        if log_snr.shape[-1] != self.users:
            raise Unsupported(f"this MLP is for {self.users} users, got {log_snr.shape[-1]}")
        grams = torch.stack([features.downlink_gram, features.uplink_gram], 1)
        inputs = [torch.view_as_real(grams).flatten(1), log_snr / 5, (-log_snr).softmax(-1)]
        outputs = self.layers(torch.cat([*inputs, features.circuit_share], -1))
        outputs = outputs.to(log_snr.dtype)  # autocast's half precision has no complex type
        real, imag = outputs[:, 1:].unflatten(-1, (2, self.users, -1)).unbind(1)
        return outputs[:, 0], torch.complex(real, imag)
