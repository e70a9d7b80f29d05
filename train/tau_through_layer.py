r"""
Training through cvxpylayers
============================

*Can a neural network learn the time split without labels, through the paper's own algorithm?*

The network maps the users' gains to :math:`\tau`. Algorithm 1 of Liu, Zhang and Chua, whose
downlink step is a ``CvxpyLayer``, finds the max-min throughput at that :math:`\tau`. The loss is
minus its logarithm.
"""

from pathlib import Path
from tempfile import mkdtemp

import lightning
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

import wpcn_torch as wpcn

STEPS, BATCH = 120, 6
scenario, generator = wpcn.Scenario(antennas=4, users=3), torch.Generator().manual_seed(0)
Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="tau_through_layer-", dir="runs"))


class TimeSplit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.mlp = nn.Sequential(nn.Linear(scenario.users, 32), nn.Tanh(), nn.Linear(32, 1))
        for weight in self.parameters():
            nn.init.normal_(weight, std=0.1, generator=generator)
        self.solver = wpcn.SolverLayer(method="alternating")

    def forward(self, h):
        log_gains = h.abs().square().sum(-2).sort(-1).values.log()
        return self.mlp((log_gains.float() + 9) / 2)[:, 0].sigmoid()

    def training_step(self, h):
        solution = self.solver(h, tau=self(h))
        loss = -solution.rate[solution.ok].log().mean()
        self.log("train/loss", loss, batch_size=len(h))
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


# %%
# The default method, ``optimal``, gives the same gradient thousands of times sooner.

module, (test, _) = TimeSplit(), scenario.draw(1000, generator)
guesses = {"Before training": module(test).detach()}
quiet = {"enable_checkpointing": False, "enable_progress_bar": False}
logging = {"logger": TensorBoardLogger(out), "log_every_n_steps": 1}
trainer = lightning.Trainer(accelerator="cpu", max_steps=STEPS, **logging, **quiet)
trainer.fit(module, (scenario.draw(BATCH, generator)[0] for _ in range(STEPS)))
print(f"For the training curve, run: tensorboard --logdir {out}")
guesses["After training"] = module(test).detach()

# %%
# A simple rule needs no training: aim one beam at each user, with more power for the weaker, and
# take the τ that is best for those beams.

aimed = test / test.abs().square().sum(-2, keepdim=True) ** 1.5
guesses["Simple rule"] = wpcn.UplinkLayer()(test, beams=aimed, tau=None).tau
best = wpcn.solve(test)
each = {name: wpcn.solve(test, tau=tau).rate / best.rate for name, tau in guesses.items()}
shares = {name: share.mean() for name, share in each.items()}
gains = 100 * (each["After training"] - each["Simple rule"])
margin = 1.96 * gains.std() / len(gains) ** 0.5
print({name: f"{share:.2%}" for name, share in shares.items()})
print(f"Training gives {gains.mean():+.2f} ± {margin:.2f} points over the simple rule")

# %%
# **What you may claim.** The shares are of the proved optimum, on draws that training never saw.
# This shows how to train through the layer, and not that it pays: the rate is flat around the best
# τ, so the rule does better. The 95% interval covers the test set, for one training run.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 3.3), layout="constrained")
panel.axline((0.5, 0.5), slope=1, color="grey", linewidth=0.8)
for (name, tau), look in zip(guesses.items(), ("C7x", "k.", "C1+"), strict=True):
    panel.plot(best.tau, tau, look, markersize=2, label=f"{name}: {shares[name]:.1%} of the rate")
panel.set(xlabel="Optimal τ", ylabel="Predicted τ")
figure.legend(loc="outside lower center", frameon=False, fontsize=7)
plt.show()
