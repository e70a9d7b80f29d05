"""What users of Lightning expect, with `train` and with a `Trainer` of their own."""

import csv
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import lightning
import pytest
import torch
from helpers import ROOT, close, draw, python
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from test_training import Leaning, same_weights

import wpcn_torch as wpcn

SMALL = {"steps": 12, "validations": 4, "batch_size": 4, "validation_samples": 8}
RECIPE = wpcn.Recipe(**SMALL)
QUIET = {"enable_progress_bar": False, "enable_model_summary": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|number of training batches)")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    wpcn.train(RECIPE, folder := tmp_path_factory.mktemp("usual"))
    return folder


class Watch(Callback):
    def __init__(self):
        self.seen, self.paces = [], []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.seen.append(batch["h"][0, 0, 0].item())
        self.paces.append(trainer.optimizers[0].param_groups[0]["lr"])


def fit(recipe=RECIPE, checkpoint=None, loss=None, **flags):
    trainer = lightning.Trainer(**QUIET | flags, callbacks=[watch := Watch()])
    module, data = wpcn.PredictorModule(recipe, loss=loss), wpcn.ChannelDataModule(recipe)
    trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
    return trainer, watch


def last_of(folder):
    return wpcn.Predictor.load(Path(folder) / "checkpoints/last.ckpt")


def metrics_of(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def test_a_plain_trainer_trains_as_train_does(usual):
    trainer, watch = fit(max_steps=12)
    assert len(set(watch.seen)) == 12
    assert same_weights(trainer.lightning_module.predictor, last_of(usual))


@pytest.mark.parametrize(
    "flags", [{"accumulate_grad_batches": 2}, {"limit_train_batches": 2}, {"val_check_interval": 1}]
)
def test_no_batch_comes_twice(flags):
    seen = fit(max_steps=6, **flags)[1].seen
    assert len(set(seen)) == len(seen) >= 6


def test_a_plain_trainer_resumes_with_new_batches():
    trainer, before = fit(max_steps=6)
    after = fit(checkpoint=trainer.checkpoint_callback.best_model_path, max_steps=12)[1]
    assert before.seen + after.seen == fit(max_steps=12)[1].seen


def test_the_schedule_covers_the_trainers_steps_or_says_that_it_has_ended():
    assert fit(wpcn.Recipe(**SMALL | {"steps": 4}), max_steps=12)[1].paces[6] > 1e-3
    with pytest.warns(UserWarning, match="decayed to 0"):
        fit(wpcn.Recipe(**SMALL | {"steps": 2}), max_epochs=3)


def test_the_trainers_clipping_counts():
    def norm(**flags):
        module = fit(max_steps=1, loss=lambda p, batch: 1e6 * p(batch["h"])[0].sum(), **flags)[
            0
        ].model
        return torch.nn.utils.get_total_norm([w.grad for w in module.parameters()])

    close(torch.stack([norm(), norm(gradient_clip_val=7)]), [0.1, 7], 1e-4)


UNDER_DDP = """
import json, lightning, wpcn_torch as wpcn
class Watch(lightning.Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        seen.append(batch["h"][0, 0, 0].real.item())
sources = [{"scenario": {}, "tau": 0.5}, {"scenario": {"users": 2}, "tau": 0.5}]
recipe, seen = wpcn.Recipe(**%r, network="steering", sources=sources), []
module, data = wpcn.PredictorModule(recipe), wpcn.ChannelDataModule(recipe)
trainer = lightning.Trainer(max_steps=6, accelerator="cpu", devices=2, callbacks=[Watch()])
trainer.fit(module, datamodule=data)
(metrics,) = trainer.test(module, datamodule=data)
json.dump([seen, metrics], open(f"{trainer.global_rank}.json", "w"))
"""


def test_a_plain_trainer_under_ddp():
    Path("script.py").write_text(UNDER_DDP % SMALL)
    loopback = "lo" if sys.platform == "linux" else "lo0"
    python("script.py", env=os.environ | {"GLOO_SOCKET_IFNAME": loopback})
    (first, metrics), (second, _) = (json.loads(Path(f"{r}.json").read_text()) for r in (0, 1))
    assert len({*first, *second}) == 12
    module = wpcn.PredictorModule.load_from_checkpoint(next(Path().rglob("*.ckpt")))
    data = wpcn.ChannelDataModule(module.recipe)
    (alone,) = lightning.Trainer(**QUIET).test(module, datamodule=data, verbose=False)
    assert metrics == pytest.approx(alone, 1e-5)


def with_a_gradient_penalty(predictor, batch):
    h = batch["h"].requires_grad_()
    tau = predictor(h)[0]
    (slope,) = torch.autograd.grad(tau.sum(), h, create_graph=True)
    return (tau - 0.3).square().mean() + 1e-6 * slope.abs().square().mean()


def test_a_loss_may_use_autograd():
    wpcn.train(RECIPE, "run", loss=with_a_gradient_penalty)
    assert metrics_of("run")["test/loss"] > 0
    trainer = fit(max_steps=1, loss=with_a_gradient_penalty)[0]
    assert trainer.test(trainer.model, datamodule=trainer.datamodule)[0]["test/loss"] > 0


def test_a_module_opens_from_its_checkpoint_alone(usual):
    module = wpcn.PredictorModule.load_from_checkpoint(
        shutil.copy(usual / "checkpoints/last.ckpt", ".")
    )
    assert module.recipe == wpcn.Recipe.load(usual / "recipe.yaml").model_copy(
        update={"network_arguments": module.predictor.network.arguments}
    )
    assert same_weights(module.predictor, last_of(usual))
    as_before = wpcn.PredictorModule.load_from_checkpoint("last.ckpt", recipe=RECIPE)
    assert same_weights(as_before, module)
    lightning.Trainer(max_steps=1, **QUIET).fit(module, datamodule=wpcn.ChannelDataModule(RECIPE))
    assert not same_weights(as_before, module)


@pytest.mark.parametrize("is_moved", [False, True])
def test_a_module_opens_from_the_first_releases_checkpoint(is_moved):
    path = ROOT / "tests/data/version_1/run/checkpoints/last.ckpt"
    module = wpcn.PredictorModule.load_from_checkpoint(shutil.copy(path, ".") if is_moved else path)
    assert same_weights(module.predictor, wpcn.Predictor.load(path))
    assert is_moved or module.recipe == wpcn.Recipe.load(path.parents[1] / "recipe.yaml")


def test_opening_a_checkpoint_imports_nothing(monkeypatch, tmp_path):
    recipe = wpcn.Recipe(**SMALL, sources=[{"scenario": {"users": 2}}])
    wpcn.train(recipe, "run", network=Leaning(), loss=lambda p, batch: p(batch["h"])[1].real.sum())
    Path("trap.py").write_text("open('sprung', 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    stored = torch.load("run/checkpoints/last.ckpt")
    named = {"network": "trap.Net", "loss": "trap.loss", "observe": "trap.observe"}
    stored["wpcn_recipe"] = wpcn.Recipe(**dict(recipe) | named).to_yaml()
    stored["wpcn"]["network"], stored["hyper_parameters"] = "trap.Net", {"_instantiator": "trap.f"}
    torch.save(stored, "odd.ckpt")
    with pytest.raises(ValueError, match="never imports code"):
        wpcn.PredictorModule.load_from_checkpoint("odd.ckpt")
    module = wpcn.PredictorModule.load_from_checkpoint("odd.ckpt", network=Leaning)
    assert module.predictor.solve(draw(1, users=2)[0]).ok
    with pytest.raises(ValueError, match="pass that function"):
        lightning.Trainer(**QUIET).validate(module, datamodule=wpcn.ChannelDataModule(recipe))
    assert not Path("sprung").exists()


def test_callbacks_and_a_logger_join_ours(usual):
    class Odd(Watch):
        def state_dict(self):
            return {"where": Path()}

    top = ModelCheckpoint("top", monitor="val/share_mean", mode="max")
    with pytest.warns(UserWarning, match="state of the callback .*Odd"):
        wpcn.train(
            RECIPE, "run", callbacks=[odd := Odd(), top, TQDMProgressBar()], logger=CSVLogger("csv")
        )
    assert len(odd.seen) == 12
    assert metrics_of("run") == metrics_of(usual)
    (kept,) = Path("top").iterdir()
    assert same_weights(wpcn.Predictor.load(kept), wpcn.Predictor.load("run"))
    rows = csv.DictReader(next(Path("csv").rglob("metrics.csv")).read_text().splitlines())
    assert sum(bool(row["train/loss"]) for row in rows) == 12
    assert "system/noise" in next(Path("csv").rglob("hparams.yaml")).read_text()
    assert list(Path("run/tensorboard/run").glob("events*"))
    with pytest.raises(ValueError, match="logger must be a Lightning Logger"):
        wpcn.train(RECIPE, "other", logger=True)


def stopping():
    return EarlyStopping("val/share_mean", min_delta=1, patience=2, mode="max")


@pytest.mark.parametrize("interrupted_at", [None, 6, 9])
def test_a_run_that_stops_early_is_tested_and_saved(interrupted_at):
    class Interrupt(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == interrupted_at:
                signal.raise_signal(signal.SIGINT)

    if interrupted_at:
        with pytest.raises(KeyboardInterrupt):
            wpcn.train(RECIPE, "run", callbacks=[stopping(), Interrupt()])
    best = wpcn.train(RECIPE, "run", callbacks=stopping(), resume=True)
    assert torch.load("run/checkpoints/last.ckpt")["global_step"] == 9
    assert same_weights(wpcn.Predictor.load("run/predictor.safetensors"), best)
    assert metrics_of("run")["test/share_mean"] > 0.5


def test_the_held_out_seed_alone_fixes_the_held_out_channels():
    def channels(**seeds):
        data = wpcn.ChannelDataModule(wpcn.Recipe(**SMALL, **seeds))
        data.setup("fit")
        loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
        return [next(iter(loader))["h"][0, 0, 0].item() for loader in loaders]

    assert channels(seed=1, held_out_seed=2) == [channels(seed=1)[0], *channels(seed=2)[1:]]
    assert (RECIPE.version, wpcn.Recipe(held_out_seed=0).version) == (1, 6)


def test_tensorboard_has_every_step_and_every_column(usual):
    logged = EventAccumulator(str(usual / "tensorboard" / usual.name)).Reload()
    for name in ("loss", "learning_rate", "gradient_norm"):
        assert [event.step for event in logged.Scalars(f"train/{name}")] == [*range(12)]
    paces = [event.value for event in logged.Scalars("train/learning_rate")]
    assert paces == pytest.approx(fit(max_steps=12)[1].paces)
    # A list of the columns would hide those that only other runs have.
    summaries = logged.PluginTagToContent("hparams")
    assert "_hparams_/experiment" not in summaries
    start = HParamsPluginData.FromString(summaries["_hparams_/session_start_info"])
    columns = start.session_start_info.hparams
    assert columns["system/noise"].number_value == 1e-8
    assert columns["sources/0/scenario/antennas"].number_value == 6
