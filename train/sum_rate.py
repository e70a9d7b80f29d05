"""Fine-tunes the pretrained predictor for the sum rate, with a loss of its own.

python train/sum_rate.py [--steps 300] [--out runs/sum_rate]
"""

import argparse

import torch

import wpcn_torch as wpcn


def sum_rate(predictor, h, g, system):
    """For the sum rate, every user spends its whole budget: `score` does that by default."""
    tau, beams = predictor(h, g, system)
    return wpcn.score(h, g, system, tau=tau, beams=beams).user_rates.sum(-1)


def loss(predictor, batch):
    return -sum_rate(predictor, batch["h"], batch.get("g"), batch["system"]).mean()


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--out", default="runs/sum_rate")
    args = parser.parse_args(words)
    start = wpcn.Predictor.pretrained()
    recipe = wpcn.Recipe(steps=args.steps, validations=3, validation_samples=256)
    tuned = wpcn.train(recipe, args.out, network=start, loss=loss, progress=True)
    h, g = wpcn.Scenario().draw(1000, torch.Generator().manual_seed(1))
    before, after = (float(sum_rate(one, h, g, wpcn.System()).mean()) for one in (start, tuned))
    print(f"The mean sum rate went from {before:.3f} to {after:.3f} bit/s/Hz")
    return before, after


if __name__ == "__main__":
    main()
