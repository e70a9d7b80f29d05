r"""
Unfolding Algorithm 1
=====================

*How many rounds does the paper's algorithm need, if a network chooses where it starts?*

A round is the downlink step for given receivers, a ``CvxpyLayer``, and then the uplink step for
that covariance. A small network gives :math:`\tau` and the first beams. It is trained through one
round, on minus the logarithm of the rate.
"""

from pathlib import Path
from tempfile import mkdtemp

import lightning
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

import wpcn_torch as wpcn

STEPS, BATCH, SEEDS, NETWORKS, ROUNDS = 100, 8, (0, 1, 2), 100, 3
scenario = wpcn.Scenario(antennas=4, users=3)
downlink, uplink = wpcn.DownlinkLayer(), wpcn.UplinkLayer()
Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="unfolded-", dir="runs"))


def rates_by_round(h, tau, beams, rounds):
    """`(rounds + 1, B)` From that start."""
    steps = [uplink(h, beams=beams, tau=tau)]
    for _ in range(rounds):
        covariance = downlink(h, receivers=steps[-1].receivers, tau=tau).covariance
        steps.append(uplink(h, covariance=covariance, tau=tau))
    return torch.stack([step.rate for step in steps])


# %%
# The network reads the users' gains and the overlaps of their channels, weakest user first. It
# weighs one beam for each user.


class Start(lightning.LightningModule):
    def __init__(self, generator):
        super().__init__()
        users = scenario.users
        self.mlp = nn.Sequential(
            nn.Linear(users + users**2, 32), nn.Tanh(), nn.Linear(32, 1 + users)
        )
        for weight in self.parameters():
            nn.init.normal_(weight, std=0.1, generator=generator)

    def forward(self, h):
        gains, order = h.abs().square().sum(-2).sort(-1)
        aimed = h.take_along_dim(order[:, None], -1) / gains.sqrt()[:, None]
        overlaps = (aimed.mH @ aimed).abs().square().flatten(1)
        said = self.mlp(torch.cat([(gains.log() + 9) / 2, overlaps], -1).float()).double()
        return said[:, 0].sigmoid(), aimed * (said[:, 1:].exp() / gains)[:, None]

    def training_step(self, h):
        rates = rates_by_round(h, *self(h), rounds=1)[-1]
        loss = -rates[rates > 0].log().mean()
        self.log("train/loss", loss, batch_size=len(h))
        return loss

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), 0.03)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
        return [optimiser], [{"scheduler": decay, "interval": "step"}]


h, _ = scenario.draw(NETWORKS, torch.Generator().manual_seed(100))
best, learned = wpcn.solve(h), []
for seed in SEEDS:
    generator = torch.Generator().manual_seed(seed)
    start = Start(generator)
    quiet = {
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    logger = TensorBoardLogger(out, name="", version=seed)
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=STEPS, logger=logger, log_every_n_steps=1, **quiet
    )
    trainer.fit(start, (scenario.draw(BATCH, generator)[0] for _ in range(STEPS)))
    with torch.no_grad():
        learned.append((rates_by_round(h, *start(h), ROUNDS) / best.rate).mean(-1))
learned = torch.stack(learned)
print(f"One round: {learned[:, 1].mean():.2%} ± {learned[:, 1].std():.2%} of the optimum")
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# The paper starts from the beam of ``zf-separate``. It has no rule for :math:`\tau`, and runs all
# its rounds for each value on a grid.

beams = wpcn.solve(h, method="zf-separate").beams
shares = {"Learned start and τ": learned.mean(0)}
for name, tau in {"The paper's start, τ = 0.5": 0.5, "The paper's start, best τ": best.tau}.items():
    shares[name] = (rates_by_round(h, tau, beams, ROUNDS) / best.rate).mean(-1)
    print(f"{name}: {', '.join(f'{share:.2%}' for share in shares[name])}")

# %%
# **What you may claim.** The shares are of the proved optimum, on draws that training never saw.
# What the network saves is the search over :math:`\tau`: given the best one, the paper's start also
# needs few rounds. The network serves this scenario alone.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
for place, (name, share) in enumerate(shares.items()):
    panel.semilogy(range(ROUNDS + 1), 1 - share, label=name, **wpcn.method_style(place))
panel.set(xlabel="Rounds", ylabel="Mean gap to the optimum", xticks=range(ROUNDS + 1))
panel.legend(frameon=False, fontsize=7)
plt.show()
