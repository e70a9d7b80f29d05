r"""
Learning through a maximum's point
==================================

*Can a network tune a simple design problem, so that its answer serves the true goal?*

Energy beams must keep a bystander's exposure under a limit. The design problem maximises
:math:`\sum_k w_k \ln(g_k^H S g_k)` under that limit and the power's, and knows nothing of the
uplink. A network chooses the weights :math:`w`. With ``differentiable="point"`` the beams have a
gradient in them, so the loss can be minus the logarithm of the max-min throughput.
"""

import math
from pathlib import Path
from tempfile import mkdtemp

import lightning
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from scipy import stats
from torch import nn

import wpcn_torch as wpcn

STEPS, BATCH, SEEDS, SAMPLES, MOST_EXPOSURE = 100, 32, (0, 1, 2), 400, 2e-5  # watts
users = wpcn.Scenario(antennas=4, users=3, distance_range=(1, 4))
bystander = wpcn.Scenario(antennas=4, users=1, distance_range=(1, 2))
uplink = wpcn.UplinkLayer(full_power=False)
Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="through_the_point-", dir="runs"))


def draw(count, generator):
    return users.draw(count, generator)[0], bystander.draw(count, generator)[0]


def power_at(channels, beams):
    return torch.view_as_real(channels.mH @ beams).square().sum((-2, -1))


def limits(f, beams):
    power = torch.view_as_real(beams).square().sum((-3, -2, -1))
    return {"power": 1 - power, "exposure": 1 - power_at(f, beams) / MOST_EXPOSURE}


# %%
# The beams' phases are free. The loss does not see them, so it has a gradient all the same.


def designed(h, f, weights):
    def utility(beams):
        return (weights * power_at(h, beams).log()).sum(-1), limits(f, beams)

    return wpcn.maximise(utility, h[..., :2].sgn() / 10, differentiable="point").point


class Weights(lightning.LightningModule):
    def __init__(self, generator):
        super().__init__()
        self.mlp = nn.Sequential(nn.Linear(4, 32), nn.SiLU(), nn.Linear(32, 1))
        for weight in self.parameters():
            nn.init.normal_(weight, std=0.2, generator=generator)

    def forward(self, h, f):
        gains, unit = h.abs().square().sum(-2).log(), h / h.norm(dim=-2, keepdim=True)
        near_users = (unit.mH @ unit).abs().square().sum(-1) - 1
        near_bystander = power_at(unit, f / f.norm(dim=-2, keepdim=True))
        lead = gains - gains.amin(-1, keepdim=True)
        seen = torch.stack([lead, gains + 9, near_users, near_bystander], -1)
        return self.mlp(seen.float())[..., 0].double().softmax(-1) + 1e-3

    def training_step(self, links):
        loss = -uplink(links[0], beams=designed(*links, self(*links)), tau=None).rate.log().mean()
        self.log("train/loss", loss, batch_size=BATCH)
        return loss

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), 0.02)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
        return [optimiser], [{"scheduler": decay, "interval": "step"}]


# %%
# The reference searches the beams for the throughput itself, with an exact uplink in each call.

h, f = draw(SAMPLES, torch.Generator().manual_seed(100))
even = designed(h, f, torch.ones(users.users))
best = wpcn.maximise(
    lambda v: (uplink(h, beams=v, tau=None).rate, limits(f, v)), even, tol=1e-6
).value


@torch.no_grad()
def share_with(weights):
    return uplink(h, beams=designed(h, f, weights), tau=None).rate / best


# %%
# The strongest simple rule that we know weighs each user by one over its squared gain.

by_gain = (-2 * h.abs().square().sum(-2).log()).softmax(-1) + 1e-3
shares = {"Equal weights": share_with(torch.ones(users.users)), "Simple rule": share_with(by_gain)}
untrained, learned = [], []
for seed in SEEDS:
    generator = torch.Generator().manual_seed(seed)
    weights = Weights(generator)
    untrained.append(share_with(weights(h, f)))
    quiet = {
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    logger = TensorBoardLogger(out, name="", version=seed)
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=STEPS, logger=logger, log_every_n_steps=1, **quiet
    )
    trainer.fit(weights, (draw(BATCH, generator) for _ in range(STEPS)))
    learned.append(share_with(weights(h, f)))
shares |= {"Untrained": torch.stack(untrained), "Learned": torch.stack(learned)}
print({name: f"{share.mean():.1%}" for name, share in shares.items()})
gains = 100 * (shares["Learned"] - shares["Simple rule"])
errors = [stats.sem(m) * stats.t.ppf(0.975, len(m) - 1) for m in (gains.mean(0), gains.mean(1))]
margin = math.hypot(*errors)  # of a 95% interval that covers the test set and the seeds
print(f"Learning gives {gains.mean():+.1f} ± {margin:.1f} points over the simple rule")
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# **What you may claim.** The beams meet both limits whatever the network says. The shares are of a
# local search, on draws that training never saw.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.9), layout="constrained")
for place, (name, share) in enumerate(shares.items()):
    style = wpcn.method_style(place) | {"marker": ""}
    panel.ecdf(share.flatten(), label=f"{name}: {share.mean():.1%}", **style)
panel.set(xlabel="Rate over that of a search for it", ylabel="CDF")
figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=7)
plt.show()
