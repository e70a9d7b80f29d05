r"""
Learning from Algorithm 1's labels
==================================

*How close does a predictor come to the optimum, if it imitates the paper's algorithm?*

Algorithm 1 of Liu, Zhang and Chua, with its search over :math:`\tau`, labels a few hundred
samples. A predictor is fitted to their :math:`\tau` and covariance. It is then held against the
proved optimum, a rule that needs no training and the zero-forcing designs, on fresh channels.
"""

from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import torch

import wpcn_torch as wpcn

LABELS, STEPS, SAMPLES = 500, 700, 1000
scenario = wpcn.Scenario(antennas=6, users=4)
Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="supervised-", dir="runs"))

# %%
# Each label takes dozens of cvxpylayers solves. The default method, ``optimal``, gives the same
# labels thousands of times sooner. A tenth of so few labels is too small a test set, as ``train``
# warns, so the figures below are of fresh draws.

wpcn.generate_dataset(out / "data", scenario, LABELS, method="alternating", progress=True)
sources = [{"dataset": str(out / "data")}]
settings = {"steps": STEPS, "batch_size": 64, "learning_rate": 0.02, "gradient_clip": 0.01}
recipe = wpcn.Recipe(network="steering", loss="supervised", sources=sources, **settings)
predictor = wpcn.train(recipe, out / "run", progress=True)
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# The rivals are the same network before training, and the strongest simple rule that we know.


def by_rule(h, g, system, exponent=0.7):
    """The least-power beams that give weaker users more, scaled up, with the best τ for them."""
    gains = h.abs().square().sum(-2)
    beams = wpcn.least_power(h, 1e-8 / gains**exponent).beams
    return wpcn.UplinkLayer(system)(h, beams=beams, tau=None)


h, _ = scenario.draw(SAMPLES, torch.Generator().manual_seed(1))
methods = ["zf-joint", "zf-separate", "zf-random"]
untrained = wpcn.PredictorModule(recipe).predictor
ours = {"supervised": predictor, "untrained": untrained, "simple rule": by_rule}
found = wpcn.compare(h, methods=methods, predictors=ours)
print(found)
best = found.reports["optimal"].rates
shares = {name: report.rates / best for name, report in found.reports.items()}
gains = 100 * (shares["supervised"] - shares["simple rule"])
margin = 1.96 * gains.std() / len(gains) ** 0.5
print(f"The predictor gains {gains.mean():.2f} ± {margin:.2f} points over the simple rule")

# %%
# **What you may claim.** Each rate is achieved, and each share is of the proved optimum. The
# predictor unfolds an algorithm, so it starts high: much of its share is not learned. The 95%
# interval covers the test set, for one training run.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 3), layout="constrained")
for place, name in enumerate([*ours, *methods]):
    style = wpcn.method_style(name if name in methods else place) | {"marker": ""}
    panel.ecdf(shares[name], label=f"{name}: {shares[name].mean():.1%}", **style)
panel.set(xlabel="Rate over the optimum", ylabel="CDF")
figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=7)
plt.show()
