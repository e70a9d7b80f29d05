r"""
A causal policy for batteries
=============================

*The fading of later blocks is unknown. How much should each user save for them?*

The users send in turn. In each block a network reads their channels and batteries, and says what
each releases from its battery and what it must save. ``solve`` then finds the block's optimum, with
the release as stored energy and the saving as circuit energy. Training backpropagates the mean
max-min rate through all the blocks.
"""

import itertools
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

STEPS, BATCH, SEEDS, SAMPLES, BLOCKS = 200, 16, (0, 1, 2), 200, 10
CAPACITY = 1e-4  # joules
scenario = wpcn.Scenario(antennas=4, distances=(2, 3, 3, 4), rician_factor=0)
plain = wpcn.System()
mean_gains = 1e-3 * scenario.antennas * torch.tensor(scenario.distances) ** -3.0  # by the path loss
Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="battery_policy-", dir="runs"))


def episodes(count, generator):
    return scenario.draw(count * BLOCKS, generator)[0].unflatten(0, (count, BLOCKS))


def mean_rate(policy, blocks):
    """`policy` gives the shares to release of each battery, and to save of the most harvest."""
    battery, rates = torch.zeros_like(blocks.real[:, 0, 0]), []
    for place, h in enumerate(blocks.unbind(1)):
        gains = h.abs().square().sum(-2)
        release, save = policy(gains, battery / CAPACITY, 1 - (place + 1) / BLOCKS)
        # The shares sum to under 1, so a beam at each user in turn could pay all these savings.
        saved = save * plain.efficiency * plain.power * gains
        system = wpcn.System(stored_energy=release * battery, circuit_energy=saved)
        block = wpcn.solve(h, None, system, "tdma", tol=1e-4)
        battery = ((1 - release) * battery + saved + block.leftover).clamp(max=CAPACITY)
        rates.append(block.rate)
    return torch.stack(rates).mean(0)


class Policy(lightning.LightningModule):
    def __init__(self, generator):
        super().__init__()
        users = scenario.users
        self.mlp = nn.Sequential(nn.Linear(2 * users + 1, 48), nn.SiLU(), nn.Linear(48, 2 * users))
        for weight in self.parameters():
            nn.init.normal_(weight, std=0.1, generator=generator)

    def forward(self, gains, charge, time_left):
        seen = torch.cat([2 * (gains / mean_gains).log(), 3 * charge.add(1e-3).sqrt() - 1], -1)
        said = self.mlp(nn.functional.pad(seen, (0, 1), value=4 * time_left - 2).float())
        release, save = said.double().chunk(2, -1)
        return release.sigmoid(), nn.functional.pad(save - 3, (0, 1)).softmax(-1)[..., :-1]

    def training_step(self, blocks):
        rate = mean_rate(self, blocks).mean()
        self.log("train/rate", rate, batch_size=len(blocks))
        return -rate

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), 0.03)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
        return [optimiser], [{"scheduler": decay, "interval": "step"}]


test, untrained, learned = episodes(SAMPLES, torch.Generator().manual_seed(100)), [], []
for seed in SEEDS:
    generator = torch.Generator().manual_seed(seed)
    policy = Policy(generator)
    untrained.append(mean_rate(policy, test).detach())
    quiet = {
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    logger = TensorBoardLogger(out, name="", version=seed)
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=STEPS, logger=logger, log_every_n_steps=1, **quiet
    )
    trainer.fit(policy, (episodes(BATCH, generator) for _ in range(STEPS)))
    learned.append(mean_rate(policy, test).detach())
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# The strongest simple rule that we know has a user save when its fading is good, and release when
# it is bad. Its four constants are tuned on other episodes.


def rule(release, save, steepness=0, favour=0):
    def policy(gains, charge, time_left):
        if not time_left:
            return 1.0, 0.0
        quality = (gains / mean_gains) ** steepness
        saved = save * quality * (mean_gains.min() / mean_gains) ** favour
        return (release / quality).clamp(max=1), saved / (saved.sum(-1, True) / 0.9).clamp(min=1)

    return policy


others = episodes(4 * BATCH, torch.Generator().manual_seed(101))
grid = itertools.product((0.05, 0.2), (0.01, 0.03, 0.06, 0.12), (2, 3, 4), (0, 0.5, 1))
tuned = max((rule(*constants) for constants in grid), key=lambda r: mean_rate(r, others).mean())

# %%
# The offline optimum knows all the blocks. The gallery's example on batteries explains this search.


def plan(x):
    squared = torch.view_as_real(test.mH @ x["beams"]).square().sum((-2, -1))
    harvested = plain.efficiency * plain.power * squared / CAPACITY
    snr = CAPACITY * x["spent"] / x["slots"] * test.abs().square().sum(-2) / plain.noise
    before = nn.functional.pad(x["kept"][:, :-1], (0, 0, 1, 0))
    return x["level"].mean(-1), {
        "rate": x["slots"] * torch.log2(1 + snr) - x["level"][..., None],
        "energy": before + harvested - x["spent"] - x["kept"],
        "time": 1 - x["slots"].sum(-1) - torch.view_as_real(x["beams"]).square().sum((-3, -2, -1)),
    }


alone = wpcn.solve(test, method="tdma")
start = {"slots": alone.airtime, "beams": 0.7 * alone.beams[..., :2] + test[..., :2].sgn() / 20}
start |= {"spent": 0.9 * alone.powers * alone.airtime / CAPACITY, "kept": 0 * alone.airtime}
bounds = {"slots": (1e-7, 1), "spent": (0, None), "kept": (0, 1)}
offline = wpcn.maximise(plan, start | {"level": alone.rate / 2}, bounds=bounds, method="ipopt")

rates = {"Each block by itself": alone.rate.mean(-1), "Untrained": torch.stack(untrained)}
rates |= {"Simple rule": mean_rate(tuned, test), "Learned": torch.stack(learned)}
rates |= {"Offline optimum": offline.value}
print({name: f"{rate.mean():.4f}" for name, rate in rates.items()}, offline.status_counts())
gains = (rates["Learned"] - rates["Simple rule"]) / rates["Simple rule"].mean()
errors = [stats.sem(m) * stats.t.ppf(0.975, len(m) - 1) for m in (gains.mean(0), gains.mean(1))]
margin = math.hypot(*errors)  # of a 95% interval that covers the test set and the seeds
print(f"The policy gains {gains.mean():.1%} ± {margin:.1%} over the simple rule")

# %%
# **What you may claim.** The policy is causal, and its rate is achieved on episodes that training
# never saw. No causal policy can beat the offline optimum, and the best one lies below it.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2), layout="constrained")
panel.barh([*rates], [float(rate.mean()) for rate in rates.values()], color="grey")
panel.set(xlabel="Mean max-min throughput (bit/s/Hz)")
plt.show()
