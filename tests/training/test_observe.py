"""Deciding from what the access point sees, and being scored on the truth."""

import json
import signal
from pathlib import Path

import pytest
import torch
from helpers import close, draw, logged_text
from lightning.pytorch.callbacks import LambdaCallback
from test_training import same_weights

import wpcn_torch as wpcn

SMALL = {"steps": 6, "validations": 2, "batch_size": 8, "validation_samples": 32}
RECIPE, NAME = wpcn.Recipe(**SMALL), "test_observe.pilots"


def pilots(h, g, generator):
    def noisy(link):
        return link.add_(0.006 * torch.randn(link.shape, dtype=link.dtype, generator=generator))

    return noisy(h), None if g is None else noisy(g)


def on_the_truth(decision, h, g=None):
    return wpcn.UplinkLayer()(h, g, tau=decision.tau, beams=decision.beams).rate


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    wpcn.train(RECIPE, folder := tmp_path_factory.mktemp("run"), observe=pilots)
    return folder


def test_the_metrics_are_those_on_the_truth(run):
    batches = []
    for data in (wpcn.ChannelDataModule(RECIPE), wpcn.ChannelDataModule(RECIPE, pilots)):
        data.setup("test")
        batches += data.test_dataloader()
    h, seen = (batch["h"] for batch in batches)
    assert torch.equal(batches[1]["true_h"][0], h)
    rates = on_the_truth(wpcn.Predictor.load(run).solve(seen), h)
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["test/share_mean"] == pytest.approx(float((rates / wpcn.solve(h).rate).mean()))
    assert metrics["test/loss"] == pytest.approx(float(-rates.log().mean()))
    assert metrics["test/share_mean"] < 0.7
    assert (metrics["version"], metrics["observe"]) == (7, NAME)
    rival = (on_the_truth(wpcn.solve(seen), h) / wpcn.solve(h).rate).mean()
    assert f"optimal-on-estimate | 32 | {rival:.2%}" in logged_text(run, "test/table")


def test_only_the_truth_decides_who_is_short_of_energy(tmp_path):
    def faint(h, g, generator):
        return 0.3 * h, g

    setting = {"system": {"circuit_energy": 5e-6}, "sources": [{"scenario": {}, "tau": 0.5}]}
    recipe = wpcn.Recipe(**SMALL, **setting, network="steering")
    predictor = wpcn.train(recipe, tmp_path, observe=faint)
    data = wpcn.ChannelDataModule(recipe, faint)
    data.setup("test")
    (batch,) = data.test_dataloader()
    h, seen, system = batch["true_h"][0], batch["h"], batch["system"]
    best = wpcn.solve(h, None, system, tau=0.5).rate
    _, beams = predictor(seen, None, system, 0.5)
    rates = wpcn.UplinkLayer(system)(h, beams=beams, tau=0.5).rate
    assert (predictor.solve(seen, None, system, 0.5).rate == 0).sum() > (rates == 0).sum() + 5
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["test/share_mean"] == pytest.approx(float((rates / best)[best > 0].mean()))
    assert metrics["test/samples"] == (best > 0).sum()
    # The beam of zf-separate does not depend on the channels' common scale.
    close(batch["zf-separate"], wpcn.solve(h, None, system, "zf-separate", 0.5).rate, 1e-9)


def test_a_recipe_names_it_and_a_resumed_run_is_exact(run, tmp_path):
    recipe = wpcn.Recipe.load(run / "recipe.yaml")
    assert (recipe.version, recipe.observe) == (6, NAME)

    def interrupt(trainer, *_):
        if trainer.global_step == 4:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        wpcn.train(recipe, tmp_path, callbacks=LambdaCallback(on_train_batch_end=interrupt))
    with pytest.raises(ValueError, match="other observe"):
        wpcn.train(RECIPE, tmp_path, resume=True)
    wpcn.train(RECIPE, tmp_path, observe=pilots, resume=True)
    assert same_weights(
        *(wpcn.Predictor.load(f / "checkpoints/last.ckpt") for f in (run, tmp_path))
    )


def test_labels_are_of_the_truth():
    data = wpcn.ChannelDataModule(wpcn.Recipe(**SMALL, loss="supervised", observe=NAME))
    data.setup("fit")
    batch = next(iter(data.train_dataloader()))
    close(batch["rate"], wpcn.solve(batch["true_h"][0]).rate, 1e-9)
    assert not torch.equal(batch["h"], batch["true_h"][0])


@pytest.mark.parametrize("reciprocal", [True, False])
def test_compare_scores_on_the_truth(reciprocal):
    (h, g), seen = draw(20, reciprocal=reciprocal), []

    def mine(h, g, system):
        seen.append((h, g))
        return wpcn.solve(h, g, system)

    found = wpcn.compare(h, g, methods=[], predictors={"mine": mine}, observe=pilots, timed=False)
    ((seen_h, seen_g),) = seen
    assert torch.equal(h, draw(20, reciprocal=reciprocal)[0])
    for name in ("mine", "optimal"):
        close(found.reports[name].rates, on_the_truth(wpcn.solve(seen_h, seen_g), h, g), 1e-6)
    close(found.reports["optimal-on-truth"].rates, wpcn.solve(h, g).rate, 1e-9)
    stored = found.to_dict()
    assert (stored["version"], stored["observe"], stored["given"]) == (6, NAME, "truth")
    assert NAME in str(found)


def test_the_commands(cli, run):
    flags = "--samples", 4, "--methods", "optimal", "--checkpoint", run, "--set", "timed=false"
    assert json.loads(cli("eval", *flags, "--observe", NAME, "--json", "--out", "e")[1])["observe"]
    assert "version: 6" in Path("e/recipe.yaml").read_text()
    sizes = [word for key, value in SMALL.items() for word in ("--set", f"{key}={value}")]
    assert cli("train", *sizes, "--observe", NAME, "--out", "t")[0] == 0
    assert same_weights(wpcn.Predictor.load("t"), wpcn.Predictor.load(run))
    assert "cannot import the observe 'no.such'" in cli("train", "--observe", "no.such")[2]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (lambda h, g, _: h, r"observe \(.*lambda.*must return a pair"),
        (lambda h, g, _: (h[..., 1:], g), r"observe \(.*lambda.*h as a tensor of shape"),
        (lambda h, g, _: (h * torch.nan, g), r"observe \(.*lambda.*returned NaN in h"),
        (lambda h, g, _: (h, h), "must return None as g"),
        (3, "observe must be a function"),
    ],
)
def test_a_bad_observation_is_named(wrong, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        wpcn.compare(draw(2)[0], observe=wrong)
    with pytest.raises(ValueError, match=cause):
        wpcn.train(RECIPE, tmp_path, observe=wrong)
    assert not any(tmp_path.iterdir())


def test_it_does_not_go_with_a_channel_error(tmp_path):
    with pytest.raises(ValueError, match="not both"):
        wpcn.compare(draw(2)[0], observe=pilots, channel_error=0.1)
    with pytest.raises(ValueError, match="not both"):
        wpcn.train(wpcn.Recipe(channel_error=0.1), tmp_path, observe=pilots)
