"""Recipes, the data module, and runs."""

import json
import signal

import numpy as np
import pytest
import torch
from helpers import ROOT, draw, logged_text, logs_of
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.tensorboard import SummaryWriter

import wpcn_torch as wpcn

SMALL = {"steps": 12, "validations": 3, "batch_size": 16, "validation_samples": 32}


class Mortal(wpcn.BeamNetwork):
    """Dies in the middle of a training step, after `lives` of them."""

    lives = None

    def forward(self, features):
        if self.training and Mortal.lives is not None:
            Mortal.lives -= 1
            if Mortal.lives < 0:
                raise MemoryError("killed")
        return super().forward(features)


def same_weights(first, second):
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


@pytest.mark.parametrize(
    ("network", "loss"),
    [("beam", "rate"), ("beam", "supervised"), ("mlp", "rate"), ("mlp", "supervised")],
)
def test_training_improves_the_rate_on_fresh_channels(tmp_path, network, loss):
    recipe = wpcn.Recipe(**SMALL | {"steps": 60, "batch_size": 64}, network=network, loss=loss)
    h, _ = draw(300)
    best = wpcn.solve(h).rate
    before = (wpcn.PredictorModule(recipe).predictor.solve(h).rate / best).mean()
    trained = wpcn.train(recipe, tmp_path)
    assert (trained.solve(h).rate / best).mean() > before + 0.02
    for stored in (tmp_path, tmp_path / "checkpoints/best.ckpt"):
        assert same_weights(wpcn.Predictor.load(stored), trained)


@pytest.mark.parametrize("stored", [False, True])
def test_a_killed_run_resumes_to_the_same_weights(tmp_path, monkeypatch, stored):
    wpcn.generate_dataset(tmp_path / "data", wpcn.Scenario(), 130, shard_size=64)
    sources = [{"dataset": tmp_path / "data"} if stored else {"scenario": {}, "noise_spread_db": 9}]
    recipe = wpcn.Recipe(**SMALL, network="test_training.Mortal", sources=sources)
    state = torch.get_rng_state()
    wpcn.train(recipe, tmp_path / "whole")
    assert torch.equal(torch.get_rng_state(), state)
    monkeypatch.setattr(Mortal, "lives", 6)
    with pytest.raises(MemoryError):
        wpcn.train(recipe, tmp_path / "killed")
    with pytest.raises(FileExistsError, match="--resume"):
        wpcn.train(recipe, tmp_path / "killed")
    with pytest.raises(ValueError, match="other seed"):
        wpcn.train(recipe.model_copy(update={"seed": 1}), tmp_path / "killed", resume=True)
    Mortal.lives = 8  # enough only if it carries on from step 4
    wpcn.train(recipe, tmp_path / "killed", resume=True, progress=True)
    whole, resumed = (
        wpcn.Predictor.load(tmp_path / run / "checkpoints/last.ckpt", Mortal)
        for run in ("whole", "killed")
    )
    assert same_weights(whole, resumed)


@pytest.mark.parametrize("kind", ["scenario", "dataset", "file"])
def test_the_splits_never_overlap_even_with_repeated_channels(tmp_path, kind):
    h = draw(200)[0].repeat(3, 1, 1)
    np.save(tmp_path / "h.npy", h)
    wpcn.generate_dataset(tmp_path / "data", h, shard_size=250)
    source = {"scenario": {}, "dataset": tmp_path / "data", "file": tmp_path / "h.npy"}[kind]
    recipe = wpcn.Recipe(
        steps=60, validations=1, batch_size=32, validation_samples=600, sources=[{kind: source}]
    )
    data = wpcn.ChannelDataModule(recipe)
    data.setup("fit")
    loaders = (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    seen = [
        {value for batch in loader for value in batch["h"][:, 0, 0].tolist()} for loader in loaders
    ]
    assert min(map(len, seen)) > 5
    assert (
        sum(map(len, seen))
        == len(set().union(*seen))
        == (60 * 32 + 1200 if kind == "scenario" else 200)
    )


def test_what_tensorboard_shows(tmp_path):
    wpcn.train(wpcn.Recipe(**SMALL, precision="64-true"), tmp_path)
    logs = logs_of(tmp_path)
    tags = logs.Tags()
    assert {"train/loss", "val/share_mean", "val/share_p1", "val/tau_error"} <= set(tags["scalars"])
    assert (tags["histograms"], sorted(tags["images"])) == (
        ["val/log10_gap_to_optimum"],
        ["0_overview/exact_channels", "val/beam_patterns"],
    )
    assert min(tags["scalars"] + tags["images"]) == "0_overview/exact_channels"
    for tag in ("1_gap_to_optimum/log10_mean", "val/share_mean"):
        assert [event.step for event in logs.Scalars(tag)] == [0, 4, 8, 12]
    assert min(len(logs.Scalars(tag)) for tag in tags["scalars"]) > 1
    assert logs.PluginTagToContent("hparams")
    share = json.loads((tmp_path / "metrics.json").read_text())["test/share_mean"]
    assert f"predictor | 32 | {share:.2%}" in logged_text(tmp_path, "test/table")


def test_the_first_chart_has_every_method_and_survives_a_resume(tmp_path, monkeypatch):
    charts, recipe = [], wpcn.Recipe(**SMALL)

    def add_figure(writer, tag, figure, *_, **__):
        if tag.startswith("0_overview"):
            charts.append({line.get_label(): line.get_data() for line in figure.axes[0].lines})

    def interrupt(trainer, *_):
        if trainer.global_step == 6:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(SummaryWriter, "add_figure", add_figure)
    with pytest.raises(KeyboardInterrupt):
        wpcn.train(recipe, tmp_path, callbacks=LambdaCallback(on_train_batch_end=interrupt))
    wpcn.train(recipe, tmp_path, resume=True)
    lines = {label.partition(":")[0]: data for label, data in charts[-1].items()}
    assert [*lines] == ["predictor", "optimum", "zf-joint", "zf-separate"]
    logged = logs_of(tmp_path).Scalars("val/share_mean")
    assert list(lines["predictor"][0]) == [0, 4, 8, 12]
    assert list(lines["predictor"][1]) == pytest.approx([100 * event.value for event in logged])
    data = wpcn.ChannelDataModule(recipe)
    data.setup("fit")
    h = next(iter(data.val_dataloader()))["h"]
    share = (wpcn.solve(h, method="zf-joint").rate / wpcn.solve(h).rate).mean()
    assert lines["zf-joint"][1][0] == pytest.approx(100 * float(share))


def test_a_small_split_is_counted_and_warned_of(tmp_path):
    wpcn.generate_dataset(tmp_path / "data", wpcn.Scenario(), 120)
    recipe = wpcn.Recipe(steps=2, validations=1, sources=[{"dataset": tmp_path / "data"}])
    with pytest.warns(UserWarning, match="test samples are too few") as said:
        wpcn.train(recipe, tmp_path / "run")
    data = wpcn.ChannelDataModule(recipe)
    data.setup("test")
    count = len(next(iter(data.test_dataloader()))["h"])
    assert json.loads((tmp_path / "run/metrics.json").read_text())["test/samples"] == count < 25
    assert [each.filename for each in said if f"{count} test" in str(each.message)] == [__file__]


def test_two_ranks_train_as_one_with_both_their_batches(tmp_path, torchrun):
    overrides = [word for key, value in SMALL.items() for word in ("--set", f"{key}={value}")]
    assert torchrun("train", *overrides, "--out", tmp_path).stdout.count("of the optimum") == 1
    recipe = wpcn.Recipe(**SMALL)
    data = wpcn.ChannelDataModule(recipe.model_copy(update={"steps": 24, "validations": 1}))
    data.setup("fit")
    module, batches = wpcn.PredictorModule(recipe), list(data.train_dataloader())
    configured = module.configure_optimizers()
    optimiser, schedule = configured["optimizer"], configured["lr_scheduler"]["scheduler"]
    for first, second in zip(batches[::2], batches[1::2], strict=True):
        optimiser.zero_grad()
        (-module.predictor.solve(torch.cat([first["h"], second["h"]])).rate.log().mean()).backward()
        module.configure_gradient_clipping(optimiser)
        optimiser.step()
        schedule.step()
    shared = wpcn.Predictor.load(tmp_path / "checkpoints/last.ckpt")
    torch.testing.assert_close(
        shared.state_dict(), module.predictor.state_dict(), rtol=0, atol=1e-3
    )
    assert json.loads((tmp_path / "metrics.json").read_text())["test/share_mean"] > 0.9


@pytest.mark.parametrize(
    "path",
    [p for p in sorted((ROOT / "wpcn_torch/recipes").glob("*.yaml")) if "sweep" not in p.stem],
    ids=lambda path: path.name,
)
def test_the_recipes_load_and_survive_being_saved(tmp_path, path):
    recipe = wpcn.Recipe.load(
        path, ["steps=7", "sources.0.scenario.users=2", "system.noise=-60 dBm"]
    )
    assert (recipe.steps, recipe.sources[0].scenario.users, recipe.system.noise) == (7, 2, 1e-9)
    (tmp_path / "again.yaml").write_text(recipe.to_yaml(), encoding="utf-16")
    assert wpcn.Recipe.load(tmp_path / "again.yaml") == recipe


def test_yaml_numbers_mean_what_they_say(tmp_path):
    (tmp_path / "r.yaml").write_text(
        "steps: 0100\nlearning_rate: 1e-3\nsystem:\n\tefficiency: 40 %\n"
    )
    recipe = wpcn.Recipe.load(tmp_path / "r.yaml")
    assert (recipe.steps, recipe.learning_rate, recipe.system.efficiency) == (100, 1e-3, 0.4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stepz: 5", "unknown key 'stepz'; did you mean 'steps'"),
        ("sources: [{scenario: {user: 2}}]", "unknown key 'sources.0.scenario.user'"),
        ("system: {nois: 1}", "unknown key 'system.nois'"),
        ("system: {noise: -50}", "dBm"),
        ("steps: 5\nsteps: 6", "line 2: the key 'steps' is repeated"),
        ("steps: many", "steps: .*integer"),
        ("steps: [", "line 1"),
        ("sources: [{}]", "exactly one"),
        ("version: 5", "version"),
        ("just words", "key: value"),
        ("seed: !!python/name:os.getcwd", "could not determine a constructor"),
    ],
)
def test_a_bad_recipe_names_its_fault(tmp_path, text, message):
    (tmp_path / "r.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        wpcn.Recipe.load(tmp_path / "r.yaml")


class Leaning(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Parameter(torch.tensor([[1.0], [0.05]]))

    def forward(self, features):
        return features.log_snr[:, 0] * 0, self.mix.expand(len(features.h), 2, 1)


@pytest.mark.parametrize(
    "system", [{"circuit_energy": "100uJ"}, {"harvester": "piecewise:200uW=0,1W=0.5W"}]
)
def test_the_rate_loss_teaches_a_network_to_pay_its_users(tmp_path, system):
    # Two orthogonal users, so that the first beams leave the second short of energy in every
    # sample.
    scenario = {
        "antennas": 2,
        "users": 2,
        "distances": 1,
        "angles": [-30, 30],
        "rician_factor": 1e9,
    }
    recipe = wpcn.Recipe(
        **SMALL | {"steps": 24}, learning_rate=0.1, system=system, sources=[{"scenario": scenario}]
    )
    h, _ = draw(4, **scenario)
    assert not wpcn.Predictor(Leaning()).solve(h, system=wpcn.System(**system)).ok.any()
    assert (
        wpcn.train(recipe, tmp_path, network=Leaning())
        .solve(h, system=wpcn.System(**system))
        .ok.all()
    )


def test_a_blank_value_in_a_recipe_is_refused(tmp_path):
    (tmp_path / "recipe.yaml").write_text("system:\n  noise:\n", "utf-8")
    with pytest.raises(ValueError, match="'noise' has no value"):
        wpcn.Recipe.load(tmp_path / "recipe.yaml")
