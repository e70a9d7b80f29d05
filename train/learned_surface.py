r"""
A learned surface
=================

*Can a small neural network replace the search over a surface's phases?*

The network maps the links :math:`(H_d, A, B)` to the phases :math:`\theta`, and ``SolverLayer``
turns :math:`H_d + A \,\mathrm{diag}(e^{j\theta})\, B` into the optimal max-min throughput. The loss
is minus its logarithm, so training needs no labels. Jiang, Cheng and Yu also train on the rate
itself, in *Learning to Reflect and to Beamform for Intelligent Reflecting Surface with Implicit
Channel Estimation*.
"""

import copy
import itertools
from functools import partial
from pathlib import Path
from tempfile import mkdtemp

import lightning
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

import wpcn_torch as wpcn

STEPS, SAMPLES, ELEMENTS = 1000, 512, (32, 128)  # it trains on the first size alone
ROUNDS, START = 20, torch.tensor([-1.5, 1.0, 0.0])  # the first logits of the three step rules
system, generator = wpcn.System(noise="-70 dBm"), torch.Generator().manual_seed(0)


def draw(count, elements, users=4):
    """The direct channel, and the two hops over the surface."""
    hops = (6, users, (6, 9)), (6, elements, (1.5, 1.5)), (elements, users, (0.7, 1.2))
    scenarios = (wpcn.Scenario(antennas=m, users=k, distance_range=d) for m, k, d in hops)
    return [scenario.draw(count, generator)[0] for scenario in scenarios]


# %%
# A plain MLP on the flattened channels learns little. This network unrolls an ascent instead. User
# k's SINR is about its gain from the energy beam, times its gain after zero-forcing. In each round,
# an MLP that all users share reads those gains, and sets the users' multipliers, the step and the
# momentum. The beam and the phases then follow the weighted gradient of the gains' logarithms. No
# weight depends on the number of elements or users.


def gains_of(h, beam):
    """Each user's amplitude from the beam, its gain after zero-forcing, and (HᴴH)⁻¹."""
    inverse = torch.linalg.inv(h.mH @ h)
    return beam.mH @ h, 1 / inverse.diagonal(0, -2, -1).real, inverse


def priced_gradients(h, beam, weights, heard, kept, inverse):
    """Of the weighted sum of the logarithms of both gains: in the channels, and in the beam."""
    by_heard = weights / heard.conj()
    through_zero_forcing = h @ ((inverse * weights * kept[:, None]) @ inverse)
    return beam @ by_heard + through_zero_forcing, h @ by_heard.mH


def phase_gradient(into, turned, by_h):
    """That gradient in the phases, over the mean pull on an element."""
    pull = ((into.mH @ by_h) * turned.conj()).sum(-1)
    return pull.imag / pull.abs().mean(-1, True)


class Surface(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.mlp = nn.Sequential(nn.Linear(4, 24), nn.SiLU(), nn.Linear(24, 4))
        self.solver = wpcn.SolverLayer(system)
        for weight in self.parameters():
            nn.init.normal_(weight, std=0.1, generator=generator)

    def decide(self, heard, kept, multipliers, progress):
        """The users' new multipliers, and the step, the momentum and the beam's step."""
        logs = torch.stack([2 * heard[:, 0].abs().log(), kept.log(), multipliers], -1)
        logs = logs - logs.mean(1, True)
        said = self.mlp(nn.functional.pad(logs, (0, 1), value=progress))
        if said.requires_grad:  # else one draw's exploding gradient can undo the training
            said.register_hook(lambda gradient: gradient.clamp(-2e-4, 2e-4))
        lead = logs[..., :2].sum(-1)  # of each user's SINR over the mean; it lowers the multiplier
        rules = (said[..., 1:].mean(1) + START).sigmoid()
        return multipliers + said[..., 0] - lead / 4, *rules.T[..., None]

    def forward(self, direct, into, out):
        direct, into, out = 1e3 * direct.cfloat(), 1e3 * into.cfloat(), out.cfloat()  # near 1
        phases = -(into[:, 0] * out.sum(-1)).angle()  # they focus the first antenna on all users
        beam, multipliers, speed = torch.eye(into.shape[1], 1).cfloat(), 0 * out.real[:, 0], 0
        for place in range(ROUNDS):
            turned = torch.complex(phases.cos(), phases.sin())[..., None] * out
            h = direct + into @ turned
            heard, kept, inverse = gains_of(h, beam)
            multipliers, step, momentum, beam_step = self.decide(
                heard, kept, multipliers, place / ROUNDS
            )
            weights = multipliers.softmax(-1)[:, None]
            by_h, by_beam = priced_gradients(h, beam, weights, heard, kept, inverse)
            speed = momentum * speed + 2 * step * phase_gradient(into, turned, by_h)
            phases, beam = phases + speed, beam + beam_step[..., None] * by_beam
            beam = beam / beam.norm(dim=1, keepdim=True)
        return phases.double()

    def training_step(self, links):
        loss = -self.solver(wpcn.surface_channel(*links, self(*links))).rate.log().mean()
        self.log("train/loss", loss, batch_size=1)
        return loss

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), 0.01)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
        return [optimiser], [{"scheduler": decay, "interval": "step"}]


Path("runs").mkdir(exist_ok=True)
surface, logs = Surface(), mkdtemp(prefix="learned_surface-", dir="runs")
untrained = copy.deepcopy(surface)
trainer = lightning.Trainer(
    accelerator="cpu",
    max_steps=STEPS,
    gradient_clip_val=0.1,
    logger=TensorBoardLogger(logs),
    log_every_n_steps=10,
    enable_checkpointing=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(surface, (draw(64, ELEMENTS[0]) for _ in range(STEPS)))
print(f"For the training curve, run: tensorboard --logdir {logs}")

# %%
# ``compare`` gives each method its rows of the ``extras``. A method that changes the channels
# returns them, and is rescored on those. Shares are of the best of four searches.


@torch.no_grad()
def by_network(network, h, g, system, into, out):
    h = wpcn.surface_channel(h, into, out, network(h, into, out))
    return wpcn.solve(h, None, system), h


def with_constant_rules(*logits):
    """The same ascent without its MLP: a constant step, momentum and step of the beam."""
    rule = copy.deepcopy(untrained).requires_grad_(False)
    rule.mlp[-1].weight.zero_()
    rule.mlp[-1].bias.copy_(torch.tensor([0.0, *logits]))
    return rule


def merit(rule):
    return by_network(rule, others[0], None, system, *others[1:])[0].rate.log().sum()


others = draw(SAMPLES // 4, ELEMENTS[0])
grid = itertools.product((0, 1, 2), (-1, 0, 1, 2), (-1, 0, 1, 2))
tuned = max((with_constant_rules(*logits) for logits in grid), key=merit)
networks = {"network": surface, "simple rule": tuned, "untrained": untrained}


def searched(h, g, system, into, out):
    def optimum(phases):
        return wpcn.solve(wpcn.surface_channel(h, into, out, phases), None, system)

    starts = torch.rand(4, *out.shape[:2], generator=torch.Generator().manual_seed(0)).double()
    phases = wpcn.maximise(lambda x: optimum(x).rate, 2 * torch.pi * starts, tol=1e-6).best().point
    return optimum(phases), wpcn.surface_channel(h, into, out, phases)


reports = {}
for elements in ELEMENTS:
    direct, into, out = draw(SAMPLES, elements)
    methods = {name: partial(by_network, network) for name, network in networks.items()}
    methods, extras = {"search": searched} | methods, {"into": into, "out": out}
    found = wpcn.compare(direct, None, system, [], methods, extras=extras, reference="search")
    reports[elements] = found.reports
    print(f"{elements} elements. {found}")
    ours, rule, best = (found.reports[name].rates for name in ("network", "simple rule", "search"))
    gains = 100 * (ours - rule) / best
    margin = 1.96 * gains.std() / len(gains) ** 0.5
    print(f"The network gains {gains.mean():+.1f} ± {margin:.1f} points over the simple rule")

# %%
# **What you may claim.** The network's rate is achieved, and its share is of a local search, not of
# the optimum. The row ``optimal`` has no surface. The unrolled ascent does most of the work, and
# learning adds next to nothing to three tuned constants. The 95% interval covers the test set, for
# one training run.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 3.2), layout="constrained")
for place, (elements, name) in enumerate(itertools.product(ELEMENTS, ("network", "simple rule"))):
    shares = reports[elements][name].rates / reports[elements]["search"].rates
    label = f"{name}, {elements} elements: {shares.mean():.1%}"
    panel.ecdf(shares, label=label, **wpcn.method_style(place) | {"marker": ""})
panel.set(xlabel="Rate over that of the best of four searches", ylabel="CDF")
figure.legend(loc="outside lower center", frameon=False, fontsize=7)
plt.show()
