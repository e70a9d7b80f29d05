r"""
Unfolding Algorithm 1
=====================

*How many rounds does the paper's algorithm need, if a network chooses where it starts?*

A round is the downlink step for given receivers, a ``CvxpyLayer``, and then the uplink step and
the best :math:`\tau` for that covariance. A small network corrects a simple rule for the first
:math:`\tau` and beams. It is trained through one round, on minus the logarithm of the rate.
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

STEPS, BATCH, SEEDS, SAMPLES, ROUNDS = 80, 8, (0, 1, 2), 200, 2
scenario = wpcn.Scenario(antennas=4, users=4)
downlink, uplink = wpcn.DownlinkLayer(), wpcn.UplinkLayer()
Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="unfolded-", dir="runs"))


def rates_by_round(h, tau, beams, rounds):
    """`(rounds + 1, B)` From that start."""
    steps = [uplink(h, beams=beams, tau=tau)]
    for _ in range(rounds):
        covariance = downlink(h, receivers=steps[-1].receivers, tau=steps[-1].tau).covariance
        steps.append(uplink(h, covariance=covariance, tau=None))
    return torch.stack([step.rate for step in steps])


# %%
# The rule aims one beam at each user, with an amplitude of one over its gain, and takes the best
# :math:`\tau` for those beams. The network reads the users' gains and the overlaps of their
# channels, weakest user first. It corrects each amplitude, and :math:`\tau`.


def by_rule(h):
    beams = h / h.abs().square().sum(-2, keepdim=True) ** 1.5
    return uplink(h, beams=beams, tau=None).tau, beams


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
        beams = aimed * (said[:, 1:].exp() / gains)[:, None]
        tau = uplink(h, beams=beams, tau=None).tau
        return (tau.logit() + said[:, 0]).sigmoid(), beams

    def training_step(self, h):
        rates = rates_by_round(h, *self(h), rounds=1)[-1]
        loss = -rates[rates > 0].log().mean()
        self.log("train/loss", loss, batch_size=len(h))
        return loss

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), 0.01)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
        return [optimiser], [{"scheduler": decay, "interval": "step"}]


h, _ = scenario.draw(SAMPLES, torch.Generator().manual_seed(100))
best, untrained, learned = wpcn.solve(h).rate, [], []
for seed in SEEDS:
    generator = torch.Generator().manual_seed(seed)
    start = Start(generator)
    with torch.no_grad():
        untrained.append(rates_by_round(h, *start(h), ROUNDS) / best)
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
        learned.append(rates_by_round(h, *start(h), ROUNDS) / best)
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# The paper starts from the beam of ``zf-separate``, and runs all its rounds for each :math:`\tau`
# on a grid. Here that beam too gets the best :math:`\tau` for it.

beams = wpcn.solve(h, method="zf-separate").beams
papers = rates_by_round(h, uplink(h, beams=beams, tau=None).tau, beams, ROUNDS) / best
learned, rule = torch.stack(learned), rates_by_round(h, *by_rule(h), ROUNDS) / best
shares = {"Learned": learned.mean((0, 2)), "Untrained": torch.stack(untrained).mean((0, 2))}
shares |= {"Simple rule": rule.mean(-1), "The paper's beam": papers.mean(-1)}
for name, by_round in shares.items():
    print(f"{name}, by round: {', '.join(f'{share:.2%}' for share in by_round)}")
gains = 100 * (learned[:, 1] - rule[1])
errors = [stats.sem(m) * stats.t.ppf(0.975, len(m) - 1) for m in (gains.mean(0), gains.mean(1))]
margin = math.hypot(*errors)  # of a 95% interval that covers the test set and the seeds
print(f"After one round, learning gives {gains.mean():+.2f} ± {margin:.2f} points over the rule")

# %%
# **What you may claim.** The shares are of the proved optimum, on draws that training never saw.
# One round from the simple rule is already close to it, so little is left to learn. The network
# serves this scenario alone.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.9), layout="constrained")
for place, (name, share) in enumerate(shares.items()):
    panel.semilogy(range(ROUNDS + 1), 1 - share, label=name, **wpcn.method_style(place))
panel.set(xlabel="Rounds", ylabel="Mean gap to the optimum", xticks=range(ROUNDS + 1))
figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=7)
plt.show()
