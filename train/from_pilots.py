r"""
Deciding from pilots
====================

*The access point sees noisy pilots. Does it pay to learn, in place of solving on the estimate?*

Each user sends a pilot of power :math:`p`, so the least-squares estimate is
:math:`y = h + \sqrt{\sigma^2 / p}\, z`. A far user's is much worse than a near one's. Every method
decides :math:`\tau` and the beams from :math:`y`, and is scored on :math:`h`, with the best uplink
for the energy that arrives.
"""

import math
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import torch
from scipy import stats

import wpcn_torch as wpcn

STEPS, SEEDS, SAMPLES = 500, (0, 1, 2), 4000
TRAINED_MW, PILOTS_MW = 0.3, (0.1, 0.3, 1.0, 3.0)
scenario, noise = wpcn.Scenario(), wpcn.System().noise


def pilots(h, g, generator, milliwatts=TRAINED_MW):
    error = torch.randn(h.shape, dtype=h.dtype, generator=generator)
    return h + (1e3 * noise / milliwatts) ** 0.5 * error, None


# %%
# ``observe`` makes training, validation and the test see only the pilots. The loss is minus the
# logarithm of the true rate.

Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="from_pilots-", dir="runs"))
pretrained, predictors = wpcn.Predictor.pretrained(), {}
for seed in SEEDS:
    settings = {"steps": STEPS, "batch_size": 128, "learning_rate": 1e-2, "validations": 3}
    recipe = wpcn.Recipe(**settings, seed=seed, held_out_seed=0)
    tuned = wpcn.train(recipe, out / str(seed), network=pretrained, observe=pilots)
    predictors[f"learned, seed {seed}"] = tuned
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# The MMSE estimate is the mean of :math:`h` given :math:`y`. Its prior here is a Gaussian whose
# variance is drawn as the scenario's are, since the access point does not know the distances. The
# strongest rival that we know gives it to the pretrained predictor, with its mean relative error.

variances = scenario.draw(50, torch.Generator().manual_seed(2))[0].abs().square().mean(-2).flatten()


def on_mmse(y, g, system, milliwatts, allows_for_error):
    error_power = 1e3 * noise / milliwatts
    totals = variances + error_power
    odds = -y.abs().square().sum(-2)[..., None] / totals - y.shape[-2] * totals.log()
    shrinkage = odds.softmax(-1) @ (variances / totals)
    estimate = y * shrinkage[..., None, :]
    if allows_for_error:
        errors = error_power * shrinkage / estimate.abs().square().mean(-2)
        design = pretrained.solve(
            estimate, None, system, channel_error=errors.mean(-1).clamp(max=1)
        )
    else:
        design = wpcn.solve(estimate, None, system)
    return wpcn.UplinkLayer(system)(y, beams=design.beams, tau=design.tau)


h, _ = scenario.draw(SAMPLES, torch.Generator().manual_seed(1))
found = {}
for milliwatts in PILOTS_MW:
    methods = predictors | {
        "not fine-tuned": pretrained,
        "optimal on MMSE": partial(on_mmse, milliwatts=milliwatts, allows_for_error=False),
        "pretrained on MMSE": partial(on_mmse, milliwatts=milliwatts, allows_for_error=True),
    }
    observe = partial(pilots, milliwatts=milliwatts)
    found[milliwatts] = wpcn.compare(
        h, methods=[], predictors=methods, observe=observe, timed=False
    )
sweep = wpcn.Sweep("Power of a pilot (mW)", found)
print(sweep.to_markdown())
reports = found[TRAINED_MW].reports
rival = reports["pretrained on MMSE"].rates
gains = (torch.stack([reports[name].rates for name in predictors]) - rival) / rival.mean()
errors = [stats.sem(m) * stats.t.ppf(0.975, len(m) - 1) for m in (gains.mean(0), gains.mean(1))]
margin = math.hypot(*errors)  # of a 95% interval that covers the test set and the seeds
print(f"At {TRAINED_MW} mW, fine-tuning gains {gains.mean():.1%} ± {margin:.1%} over that rival")

# %%
# **What you may claim.** The row ``optimal`` solves on the least-squares estimate, and
# ``optimal-on-truth`` is an upper bound that no estimate reaches. The predictors were trained at
# one power of the pilots, and lose at high ones. The pilots' own time and energy are not charged.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 3.2), layout="constrained")
sweep.plot(panel)
panel.set_xscale("log")
plt.show()
