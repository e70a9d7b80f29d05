"""An `nn.Module` as `observe` is trained, checkpointed and stored with the predictor."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import lightning
import pytest
import safetensors.torch
import torch
from helpers import ROOT, close, draw
from torch import nn

import wpcn_torch as wpcn

pytestmark = pytest.mark.filterwarnings("ignore:.*test samples are too few")
RECIPE = wpcn.Recipe(
    network="steering",
    steps=12,
    validations=3,
    batch_size=16,
    validation_samples=32,
    learning_rate=0.1,
)
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


class Noisy(nn.Module):
    """Its noise is free to fall, so training must lower it."""

    def __init__(self):
        super().__init__()
        self.log_noise = nn.Parameter(torch.tensor(-5.0))
        self.frozen = nn.Parameter(torch.tensor(1.0), requires_grad=False)
        self.turn = nn.Parameter(torch.tensor(1 + 0j))
        self.dropout = nn.Dropout(0.1)
        self.register_buffer("steps", torch.tensor(0))

    def forward(self, h, g, generator):
        self.steps += self.training
        noise = torch.randn(h.shape, dtype=h.dtype, generator=generator).to(h.device)
        scale = self.dropout(self.log_noise.exp().expand(h.shape))
        return self.turn * self.frozen * h + scale * noise, None


class Interrupt(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 6:
            raise InterruptedError


def same(first, second):
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, observe = tmp_path_factory.mktemp("run"), Noisy()
    return folder, observe, wpcn.train(RECIPE, folder, observe=observe)


def test_it_is_trained_in_place_and_ends_with_the_best_weights(run):
    folder, observe, predictor = run
    assert observe.log_noise < -5.2
    assert (observe.frozen, observe.frozen.requires_grad, observe.training) == (1, False, False)
    best = torch.load(folder / "checkpoints/best.ckpt", weights_only=True)
    assert observe.steps == best["global_step"]  # one call in train mode for each step
    assert best["wpcn"]["version"] == 7
    from_file, from_checkpoint, from_resume = Noisy(), Noisy(), Noisy()
    safetensors.torch.load_model(from_file, folder / "observe.safetensors")
    module = wpcn.PredictorModule.load_from_checkpoint(
        folder / "checkpoints/best.ckpt", observe=from_checkpoint
    )
    wpcn.train(RECIPE, folder, observe=from_resume, resume=True)
    assert all(same(observe, other) for other in (from_file, from_checkpoint, from_resume))
    assert same(module.predictor, predictor)


def test_the_test_metrics_are_of_the_trained_observation(run):
    folder, observe, predictor = run
    data = wpcn.ChannelDataModule(RECIPE, observe)
    data.setup("test")
    (batch,) = data.test_dataloader()
    tau, beams = predictor(batch["h"])
    truth = batch["true_h"][0]
    shares = wpcn.UplinkLayer()(truth, beams=beams, tau=tau).rate / wpcn.solve(truth).rate
    close(shares.mean(), json.loads((folder / "metrics.json").read_text())["test/share_mean"], 1e-5)
    h = draw(200)[0]
    before, after = (
        wpcn.compare(h, methods=[], observe=each, timed=False).reports["optimal"].rate_mean
        for each in (Noisy().eval(), observe)
    )
    assert after > before


def test_it_resumes_exactly(run, tmp_path):
    with pytest.raises(InterruptedError):
        wpcn.train(RECIPE, tmp_path, observe=Noisy(), callbacks=Interrupt())
    predictor = wpcn.train(RECIPE, tmp_path, observe=(observe := Noisy()), resume=True)
    assert same(observe, run[1])
    assert same(predictor, run[2])


def test_a_run_that_left_it_untrained_still_resumes(tmp_path):
    with pytest.raises(InterruptedError):  # frozen, its checkpoints are as version 6 wrote them
        wpcn.train(
            RECIPE, tmp_path, observe=Noisy().eval().requires_grad_(False), callbacks=Interrupt()
        )
    with pytest.warns(UserWarning, match="left untrained"):
        wpcn.train(RECIPE, tmp_path, observe=(observe := Noisy()), resume=True)
    assert observe.log_noise == -5
    assert not (tmp_path / "observe.safetensors").exists()


def test_a_plain_trainer_trains_it_or_warns(tmp_path):
    def trainer():
        return lightning.Trainer(max_steps=4, accelerator="cpu", default_root_dir=tmp_path, **QUIET)

    data = wpcn.ChannelDataModule(RECIPE, observe := Noisy())
    data.setup("fit")
    with pytest.warns(UserWarning, match="left untrained"):
        trainer().fit(wpcn.PredictorModule(RECIPE), data.train_dataloader(), data.val_dataloader())
    assert observe.log_noise == -5
    trainer().fit(wpcn.PredictorModule(RECIPE), datamodule=data)
    assert (observe.log_noise < -5, observe.steps) == (True, 4)


def test_the_ranks_of_ddp_agree(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import os, sys; sys.path[:0] = {[str(Path(__file__).parents[n]) for n in (0, 1)]}\n"
        "from test_trained_observation import *\n"
        "wpcn.train(RECIPE, 'run', observe=(observe := Noisy()))\n"
        "torch.save(observe.state_dict(), os.environ['RANK'])\n"
    )
    words = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    subprocess.run([*words, "script.py"], cwd=tmp_path, check=True, timeout=300)
    first, second = (torch.load(tmp_path / rank)["log_noise"] for rank in "01")
    assert first == second < -5.2


def test_version_7_opens_and_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/version_7/run", tmp_path / "run")
    recipe, stored, resumed = wpcn.Recipe.load(folder / "recipe.yaml"), Noisy(), Noisy()
    assert json.loads((folder / "metrics.json").read_text())["test/samples"] == 4
    safetensors.torch.load_model(stored, folder / "observe.safetensors")
    predictor = wpcn.Predictor.load(folder)
    (folder / "metrics.json").unlink()
    assert same(wpcn.train(recipe, folder, observe=resumed, resume=True), predictor)
    assert same(stored, resumed)
    assert stored.log_noise != -5
