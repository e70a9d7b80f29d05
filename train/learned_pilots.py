r"""
Learning the pilots
===================

*With fewer pilot symbols than users, does it pay to learn the pilots with the predictor?*

Four users send the pilots :math:`X` in two symbols. The access point hears :math:`Y = HX + Z`, and
decides :math:`\tau` and the beams from the LMMSE estimate. The pilots take their share of the
block, and each user pays for its own out of the energy that it harvests.
"""

import itertools
from pathlib import Path
from tempfile import mkdtemp

import lightning
import matplotlib.pyplot as plt
import torch
from scipy import stats
from torch import nn

import wpcn_torch as wpcn

STEPS, SAMPLES, SYMBOLS, BLOCK = 350, 4000, 2, 2000  # a block has so many symbols
EXPONENTS, MICROJOULES = (0, 0.5, 1, 1.5, 2, 3), (0.25, 0.5, 1, 2, 3, 4, 6)
scenario, noise = wpcn.Scenario(users=4, distances=[1.5, 2.5, 3.5, 5]), wpcn.System().noise
tuning, _ = scenario.draw(1000, torch.Generator().manual_seed(2))
gains, data_time = tuning.abs().square().mean((0, 1)), 1 - SYMBOLS / BLOCK


class Pilots(nn.Module):
    def __init__(self, shape, joules):
        super().__init__()
        self.shape, self.log_energy = (
            nn.Parameter(shape.to(torch.complex64)),
            nn.Parameter(joules.log()),
        )

    def energy(self):
        return self.log_energy.exp()

    def forward(self, h, g, generator):
        x = nn.functional.normalize(self.shape) * (BLOCK * self.energy()[:, None]).sqrt()
        z = torch.randn(*h.shape[:-1], SYMBOLS, dtype=h.dtype, generator=generator).to(h.device)
        cross = x.mH * gains.to(h.device)
        covariance = cross @ x + noise * torch.eye(SYMBOLS, device=h.device)
        return (h @ x + noise**0.5 * z) @ torch.linalg.solve(covariance, cross), None


def true_rates(pilots, decide, seen, truth):
    charged = wpcn.System(circuit_energy=pilots.energy() / data_time)
    tau, beams = decide(seen)
    return data_time * wpcn.UplinkLayer(charged)(truth, beams=beams, tau=tau).rate


@torch.no_grad()
def rates_of(pilots, decide, truth):
    return true_rates(
        pilots, decide, pilots(truth, None, torch.Generator().manual_seed(3))[0], truth
    )


def solver(seen):
    design = wpcn.solve(seen)
    return design.tau, design.beams


# %%
# The rivals are DFT pilots of equal energy, and a rule that gives weaker users more. The rule may
# also give the two weakest users a symbol each. Each gets the best energies on a grid.

DFT, REUSED = torch.fft.fft(torch.eye(4))[:, :SYMBOLS], torch.eye(SYMBOLS).repeat(4 // SYMBOLS, 1)
DESIGNS = {"DFT": [(DFT, [0])], "Rule": [(DFT, EXPONENTS), (REUSED, EXPONENTS)]}


def best_pilots(shape, exponents, decide):
    tried = [
        Pilots(shape.clone(), 1e-6 * total * (-exponent * gains.log()).softmax(0))
        for exponent, total in itertools.product(exponents, MICROJOULES)
    ]
    return max(tried, key=lambda pilots: rates_of(pilots, decide, tuning).mean())


def best_of(pairs):
    """Choose among pilots and their deciders on the tuning set, and never on the test set."""
    return max(pairs, key=lambda pair: rates_of(*pair, tuning).mean())


class ShowPilots(lightning.Callback):
    def on_validation_end(self, trainer, module):
        writer, step = trainer.logger.experiment, trainer.global_step
        for user, joules in enumerate(pilots.energy()):
            writer.add_scalar(f"pilots/microjoules_of_user_{user}", 1e6 * joules, step)
        shape = nn.functional.normalize(pilots.shape).abs().T  # a row for each symbol
        pixels = shape.repeat_interleave(40, 0).repeat_interleave(40, 1)
        writer.add_image("pilots/shape", pixels, step, dataformats="HW")


def loss(predictor, batch):
    return -true_rates(pilots, predictor, batch["h"], batch["true_h"][0]).mean().log()


# %%
# A module that is passed as ``observe`` is trained with the predictor, unless it is frozen.

Path("runs").mkdir(exist_ok=True)
out = Path(mkdtemp(prefix="learned_pilots-", dir="runs"))
h, _ = scenario.draw(SAMPLES, torch.Generator().manual_seed(1))
recipe = wpcn.Recipe(
    steps=STEPS, learning_rate=0.02, validations=4, sources=[{"scenario": scenario}]
)
pretrained = wpcn.Predictor.pretrained()
chosen = {
    f"{kind}, solver": best_of([(best_pilots(*design, solver), solver) for design in designs])
    for kind, designs in DESIGNS.items()
}
starts = {"DFT, tuned predictor": "DFT", "Rule, tuned predictor": "Rule", "Both learned": "Rule"}
for name, kind in starts.items():
    trained = []
    for number, design in enumerate(DESIGNS[kind]):
        pilots = best_pilots(*design, pretrained).requires_grad_(name == "Both learned")
        given = {"network": pretrained, "loss": loss, "observe": pilots, "callbacks": ShowPilots()}
        trained.append((pilots, wpcn.train(recipe, out / f"{name} {number}", **given)))
    chosen[name] = best_of(trained)
rates, pilots = {name: rates_of(*pair, h) for name, pair in chosen.items()}, chosen[name][0]
print(f"For the curves and the pilots, run: tensorboard --logdir {out}")

sweep = wpcn.Sweep("Pilot symbols", {SYMBOLS: rates})
print(sweep, f"Learned energies (µJ): {(1e6 * pilots.energy()).tolist()}", sep="\n")
rival = max([*rates][:-1], key=lambda name: rates[name].mean())
gain = (rates["Both learned"] - rates[rival]) / rates[rival].mean()
print(f"The gain over {rival!r} is {gain.mean():.1%} ± {1.96 * stats.sem(gain):.1%}")

# %%
# **What you may claim.** The interval covers the test set, for one training seed. The uplink's
# receivers know the true channels, as they would from pilots among the data. The shares in
# TensorBoard do not charge the pilots, and ``val/loss`` does.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.8), layout="constrained")
sweep.plot_cdf(SYMBOLS, panel)
plt.show()
