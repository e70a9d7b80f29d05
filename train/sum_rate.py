r"""
Fine-tuning the predictor for the sum rate
==========================================

*How close does a predictor come to SDMA's best sum rate?*

The pretrained predictor aims at :math:`\min_k R_k`, the problem of Liu, Zhang and Chua. Here we
train it further for :math:`\sum_k R_k`, without labels.
"""

from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

STEPS, SAMPLES = 300, 500
system, pretrained = wpcn.System(objective="sum"), wpcn.Predictor.pretrained()
recipe = wpcn.Recipe(steps=STEPS, validations=3, validation_samples=300, system=system)
Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="sum_rate-", dir="runs"))
tuned = wpcn.train(recipe, out, network=pretrained)
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# Any function that returns a ``Solution`` can enter a comparison. The rivals are the predictor
# before this training, and a simple rule: send the τ and the beams that are optimal for NOMA.


def for_the_weakest(h, g, system):
    tau, beams = pretrained(h, g)
    return wpcn.score(h, g, system, tau=tau, beams=beams)


def by_rule(h, g, system):
    noma = wpcn.solve(h, g, system, "noma")
    return wpcn.score(h, g, system, tau=noma.tau, beams=noma.beams)


h, g = wpcn.Scenario().draw(SAMPLES, torch.Generator().manual_seed(1))
methods = {"before": for_the_weakest, "after": tuned, "simple rule": by_rule}
found = wpcn.compare(h, g, system, ["zf-joint"], methods, reference="local-sdma")
print(found)
best = found.reports["local-sdma"].rates
shares = {name: report.rates / best for name, report in found.reports.items()}
gains = 100 * (shares["after"] - shares["simple rule"])
margin = 1.96 * gains.std() / len(gains) ** 0.5
print(f"Training gives {gains.mean():+.2f} ± {margin:.2f} points over the simple rule")

# %%
# **What you may claim.** The shares are of a local search. A predictor spends every user's whole
# budget, although silencing a user can spare the others more than it loses. The simple rule beats
# it, so learning does not pay here. The 95% interval covers the test set, for one training run.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.9), layout="constrained")
for place, name in enumerate([*methods, "zf-joint"]):
    panel.ecdf(shares[name], label=name, **wpcn.method_style(place) | {"marker": ""})
panel.set(xlabel="Sum rate over that of local-sdma", ylabel="CDF")
figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=7)
plt.show()
