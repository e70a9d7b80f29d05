r"""
Learning from Algorithm 1's labels
==================================

*How close does a predictor come to the optimum, if it imitates the paper's algorithm?*

Algorithm 1 of Liu, Zhang and Chua, with its search over :math:`\tau`, labels a few hundred
networks. A predictor is fitted to their :math:`\tau` and covariance. It is then held against the
proved optimum and the zero-forcing designs, on channels that it never saw.
"""

from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

LABELS, STEPS, NETWORKS = 500, 700, 1000
scenario = wpcn.Scenario(antennas=6, users=4)
Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="supervised-", dir="runs"))

# %%
# Each label takes dozens of cvxpylayers solves. The default method, ``optimal``, gives the same
# labels thousands of times sooner.

wpcn.generate_dataset(out / "data", scenario, LABELS, method="alternating", progress=True)
sources = [{"dataset": str(out / "data")}]
settings = {"steps": STEPS, "batch_size": 64, "learning_rate": 0.02, "gradient_clip": 0.01}
recipe = wpcn.Recipe(network="steering", loss="supervised", sources=sources, **settings)
predictor = wpcn.train(recipe, out / "run", progress=True)
print(f"For the training curves, run: tensorboard --logdir {out}")

h, _ = scenario.draw(NETWORKS, torch.Generator().manual_seed(1))
methods = ["zf-joint", "zf-separate", "zf-random"]
found = wpcn.compare(h, methods=methods, predictors={"supervised": predictor})
print(found)

# %%
# **What you may claim.** Each rate is achieved, and each share is of the proved optimum. The
# predictor unfolds an algorithm, so it starts high: much of its share is not learned.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
for name in ("supervised", *methods):
    shares = found.reports[name].rates / found.reports["optimal"].rates
    style = wpcn.method_style(name if name in methods else 0) | {"marker": ""}
    panel.ecdf(shares, label=f"{name}: {shares.mean():.1%}", **style)
panel.set(xlabel="Rate over the optimum", ylabel="Share of the draws")
panel.legend(frameon=False, fontsize=7)
plt.show()
