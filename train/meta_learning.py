r"""
Meta-learning across sites
==========================

*Does a predictor adapt better to a new site if it was trained to adapt?*

Each site has its own distances, Rician factor and channel error, and the predictor is told none of
them. It may take one gradient step on a few samples from the site. MAML (Finn, Abbeel and Levine,
2017) trains through that step, which needs the second derivatives of ``UplinkLayer``.
"""

from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt
import torch
from scipy import stats
from torch.func import functional_call
from torch.utils.tensorboard import SummaryWriter

import wpcn_torch as wpcn

STEPS, BATCH, STEP_SIZE, TEST_SITES, SAMPLES = 300, 64, 0.1, 60, 256
predictor, uplink = wpcn.Predictor.pretrained(), wpcn.UplinkLayer()


def draw_site(generator, samples):
    """Return a few samples to adapt on, others to be judged on, and the site's channel error."""
    reach, rician, noise = torch.rand(3, generator=generator).tolist()
    scenario = wpcn.Scenario(distance_range=(1, 2 + 4 * reach), rician_factor=10 * rician)
    truth, error = scenario.draw(BATCH + samples, generator)[0], 10 ** (-2 * noise)
    seen, _ = wpcn.estimate_channels(truth, channel_error=error, generator=generator)
    return (seen[:BATCH], truth[:BATCH]), (seen[BATCH:], truth[BATCH:]), error


def rates(weights, seen, truth, **told):
    tau, beams = functional_call(predictor, weights, (seen,), told)
    return uplink(truth, beams=beams, tau=tau).rate


def fine_tuned(weights, few, step_size, create_graph=False):
    loss = -rates(weights, *few).mean().log()
    found = torch.autograd.grad(
        loss, [*weights.values()], create_graph=create_graph, materialize_grads=True
    )
    return {
        name: weights[name] - step_size * each for name, each in zip(weights, found, strict=True)
    }


def train(name):
    weights = {key: value.clone().requires_grad_() for key, value in predictor.named_parameters()}
    optimiser, generator = (
        torch.optim.Adam(weights.values(), 3e-3),
        torch.Generator().manual_seed(0),
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    with SummaryWriter(out / name) as writer:
        for step in range(STEPS):
            few, others, _ = draw_site(generator, BATCH)
            if name == "MAML":
                achieved = rates(fine_tuned(weights, few, STEP_SIZE, create_graph=True), *others)
            else:  # joint training on all sites sees the same samples
                achieved = rates(weights, *map(torch.cat, zip(few, others, strict=True)))
            optimiser.zero_grad()
            (loss := -achieved.mean().log()).backward()
            torch.nn.utils.clip_grad_norm_(weights.values(), 0.1)
            optimiser.step(), schedule.step()
            writer.add_scalar("train/loss", loss, step)
    return weights


Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="meta_learning-", dir="runs"))
maml, joint = train("MAML"), train("Joint")
print(f"For the training curves, run: tensorboard --logdir {out}")

# %%
# Both get the same fine-tuning. The simple rival tells the pretrained predictor the channel error,
# which the few samples would reveal.

generator, found = torch.Generator().manual_seed(1), []
for _ in range(TEST_SITES):
    few, others, error = draw_site(generator, SAMPLES)
    site = {
        "Pretrained": rates({}, *others),
        "Pretrained, told the error": rates({}, *others, channel_error=error),
        "Joint": rates(joint, *others),
        "Joint, fine-tuned": rates(fine_tuned(joint, few, STEP_SIZE), *others),
        "MAML, fine-tuned": rates(fine_tuned(maml, few, STEP_SIZE), *others),
    }
    best = wpcn.solve(others[1]).rate.mean()
    found.append([float(rate.detach().mean() / best) for rate in site.values()])
shares = dict(zip(site, torch.tensor(found).T, strict=True))
for name, share in shares.items():
    gains = 100 * (shares["MAML, fine-tuned"] - share)
    margin = stats.sem(gains) * stats.t.ppf(0.975, TEST_SITES - 1)
    print(f"{name}: {share.mean():.1%}. MAML gains {gains.mean():+.2f} ± {margin:.2f} points")

# %%
# **What you may claim.** The shares are of the optimum on the true channels. The intervals cover
# the test sites, for one training seed. A gain within its interval is no finding.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2), layout="constrained")
panel.plot([100 * share.mean() for share in shares.values()], [*shares], "o")
panel.set(xlabel="Mean rate (% of the optimum)")
plt.show()
