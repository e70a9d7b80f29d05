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

STEPS, NETWORKS = 300, 500
system, pretrained = wpcn.System(objective="sum"), wpcn.Predictor.pretrained()
recipe = wpcn.Recipe(steps=STEPS, validations=3, validation_samples=256, system=system)
Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="sum_rate-", dir="runs"))
tuned = wpcn.train(recipe, out, network=pretrained)
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# Any function that returns a ``Solution`` can enter a comparison.


def for_the_weakest(h, g, system):
    tau, beams = pretrained(h, g)
    return wpcn.score(h, g, system, tau=tau, beams=beams)


h, g = wpcn.Scenario().draw(NETWORKS, torch.Generator().manual_seed(1))
entrants = {"before": for_the_weakest, "after": tuned}
found = wpcn.compare(h, g, system, ["zf-joint"], entrants, reference="local-sdma")
print(found)

# %%
# **What you may claim.** The shares are of a local search. A predictor spends every user's whole
# budget, although silencing a user can spare the others more than it loses.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
for place, name in enumerate(("before", "after", "zf-joint")):
    shares = found.reports[name].rates / found.reports["local-sdma"].rates
    panel.ecdf(shares, label=name, **wpcn.method_style(place) | {"marker": ""})
panel.set(xlabel="Sum rate over that of local-sdma", ylabel="Share of the draws")
panel.legend(frameon=False)
plt.show()
