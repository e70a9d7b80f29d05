r"""
A graph neural network of your own
==================================

*Does a small GNN learn better from labels, or from the rate itself?*

The users are the nodes, and the overlaps of their channels are the edges. The GNN gives
:math:`\tau` and the energy beams, as mixes of the users' channels. It is trained on the solver's
labels, and without labels on minus the logarithm of the rate that it achieves.
"""

import math
from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import torch
from scipy import stats
from torch import nn

import wpcn_torch as wpcn

STEPS, SEEDS, SAMPLES = 500, (0, 1, 2), 1000

# %%
# Each round passes messages along the edges, and then turns the beams toward the users that want
# more. The weights are shared by all users, so the GNN takes any number of them, in any order.


class Gnn(nn.Module):
    def __init__(self, generator=None, width=32, rounds=3, beams=2):
        super().__init__()
        self.beams, self.embed, self.tau = beams, nn.Linear(2, width), nn.Linear(width, 1)
        self.updates = nn.ModuleList(nn.Linear(4 * width + 1, width) for _ in range(rounds))
        self.turns = nn.ModuleList(nn.Linear(width, 2) for _ in range(rounds))
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                nn.init.normal_(layer.weight, std=0.7 / layer.in_features**0.5, generator=generator)
                nn.init.zeros_(layer.bias)

    def forward(self, features):
        gram, snr = features.downlink_gram, features.log_snr
        lead = snr - snr.amin(-1, keepdim=True)  # over the weakest user
        state = self.embed(torch.stack([snr / 5, lead / 3], -1)).tanh()
        weakest = nn.functional.one_hot(snr.argsort(-1)[:, : self.beams], snr.shape[-1]).mT
        mix = (weakest * 0.3 ** torch.arange(self.beams, device=snr.device)).to(gram.dtype)
        for update, turn in zip(self.updates, self.turns, strict=True):
            heard = gram @ mix
            received = heard.abs().square().sum(-1) + 1e-6
            surplus = received.log() + lead
            surplus = (surplus - surplus.amin(-1, keepdim=True))[..., None].tanh()
            near = [edges.abs().square() @ state for edges in (gram, features.uplink_gram)]
            everyone = state.mean(1, keepdim=True).expand_as(state)
            state = state + update(torch.cat([state, *near, everyone, surplus], -1)).tanh()
            keep, add = turn(state).sigmoid()[..., None].unbind(-2)
            mix = (
                keep * mix + add * (-lead / 2).exp()[..., None] * heard / received.sqrt()[..., None]
            )
        return self.tau(state).mean((1, 2)), mix


# %%
# The strongest simple rule that we know takes the least-power beams that give weaker users more.
# ``UplinkLayer`` scales them up to the power limit, and finds the best τ for them.

h, _ = wpcn.Scenario().draw(SAMPLES, torch.Generator().manual_seed(1))
best, demands = wpcn.solve(h).rate, 1e-8 / h.abs().square().sum(-2) ** 0.7
rule = wpcn.UplinkLayer()(h, beams=wpcn.least_power(h, demands).beams, tau=None).rate / best
with torch.no_grad():
    untrained = [wpcn.Predictor(Gnn(torch.Generator().manual_seed(seed))) for seed in SEEDS]
    shares = {"untrained": torch.stack([each.solve(h).rate / best for each in untrained])}
print(f"The simple rule: {rule.mean():.2%}. Untrained: {shares['untrained'].mean():.2%}")

# %%
# The seed changes the first weights and the training draws, but not the channels that are held out.

Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="own_network-", dir="runs"))
for loss in ("supervised", "rate"):
    each = []
    for seed in SEEDS:
        recipe = wpcn.Recipe(loss=loss, steps=STEPS, validations=4, seed=seed, held_out_seed=0)
        network = Gnn(torch.Generator().manual_seed(seed))
        predictor = wpcn.train(recipe, out / f"{loss}-{seed}", network=network)
        each.append(predictor.solve(h).rate / best)
    shares[loss] = torch.stack(each)
    gains = 100 * (shares[loss] - rule)
    errors = [stats.sem(m) * stats.t.ppf(0.975, len(m) - 1) for m in (gains.mean(0), gains.mean(1))]
    margin = math.hypot(*errors)  # of a 95% interval that covers the test set and the seeds
    print(f"{loss}: {shares[loss].mean():.2%}, {gains.mean():+.2f} ± {margin:.2f} over the rule")
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# For any number of users, pad the batch to one size, and give the absent ones a rate weight of 0.

crowd, _ = wpcn.Scenario(users=6).draw(SAMPLES, torch.Generator().manual_seed(2))
counts = 2 + torch.arange(SAMPLES) % 5
padded = wpcn.System(rate_weights=(torch.arange(6) < counts[:, None]).double())
mixed = predictor.solve(crowd, system=padded).rate / wpcn.solve(crowd, system=padded).rate
print({f"{count} users": f"{mixed[counts == count].mean():.1%}" for count in range(2, 7)})

# %%
# **What you may claim.** The shares are of the proved optimum, on one test set. A gain within its
# interval is no finding. On known channels the exact solver beats them all, and is faster.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2), layout="constrained")
for place, (loss, each) in enumerate(shares.items()):
    panel.plot(
        100 * each.mean(-1), [loss] * len(each), **wpcn.method_style(place) | {"linestyle": ""}
    )
panel.axvline(100 * rule.mean(), color="grey", linewidth=0.8, label="The simple rule")
panel.set(xlabel="Mean rate of each seed (% of the optimum)", ylabel="Loss", ylim=(-0.5, 2.5))
figure.legend(loc="outside lower center", frameon=False, fontsize=7)
plt.show()
