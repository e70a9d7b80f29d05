"""eval/against_optimal.py tests a run in its own setting, from any folder."""

import shutil
from pathlib import Path

import against_optimal
import numpy as np
import pytest
import torch
from helpers import close, draw, logged_text, logs_of

import wpcn_torch as wpcn

QUICK = {"steps": 2, "validations": 1, "validation_samples": 8, "batch_size": 8}
SMALL = {"antennas": 3, "users": 2}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("wpcn_torch.evaluation._measure._TIMING_SECONDS", 1e-9)


def evaluate(run, *more):
    return against_optimal.main([str(run), "--samples", "20", "--slow-samples", "2", *more])


def test_the_figures_and_the_files():
    scenario, system = SMALL | {"reciprocal": False}, wpcn.System(noise=1e-9)
    recipe = wpcn.Recipe(system=system, sources=[{"scenario": scenario}], **QUICK)
    predictor = wpcn.train(recipe, "run")
    found = evaluate("run", "--out", "out")
    h, g = draw(20, **scenario)
    rates, best = predictor.solve(h, g, system).rate, wpcn.solve(h, g, system).rate
    close(rates.mean(), found["predictor"]["rate"], 1e-9)
    close((rates / best).quantile(0.01), found["predictor"]["share_p1"], 1e-9)
    assert found["alternating"]["gradient_error"] < 1e-2 < found["zf-random"]["gradient_error"]
    assert found["alternating"]["share"] == pytest.approx(1, 1e-5)
    table = Path("out/table.md").read_text("utf-8")
    assert table.startswith("Tested on 20 fresh draws of Scenario(antennas=3, users=2")
    for rate in (best.mean(), best[:2].mean()):
        assert f"| optimal | {rate:#.4g}" in table
    tags = logs_of("out").Tags()
    assert (tags["scalars"], min(tags["images"])) == ([], "1_comparison/rates")
    assert "Mean cosine" in logged_text("out", "against_optimal/table")
    for words, cause in ((["run", "--out", "out"], "not empty"), (["missing"], "missing")):
        with pytest.raises(SystemExit, match=cause):
            against_optimal.main(words)
    with pytest.raises(SystemExit, match="holds no run"):
        evaluate("out")


def test_a_data_sets_scenario_is_found_from_anywhere(tmp_path, monkeypatch, capsys):
    wpcn.generate_dataset("study/data", wpcn.Scenario(**SMALL), 100)
    wpcn.train(wpcn.Recipe(sources=[{"dataset": "study/data"}], **QUICK), "study/run")
    wpcn.generate_dataset("elsewhere/study/data", wpcn.Scenario(antennas=2, users=1), 2)
    monkeypatch.chdir("elsewhere")
    best = float(wpcn.solve(draw(20, **SMALL)[0]).rate.mean())
    assert evaluate(tmp_path / "study")["optimal"]["rate"] == pytest.approx(best)
    assert "Antennas: 3. Users: 2." in capsys.readouterr().out
    shutil.rmtree("study")
    shutil.rmtree(tmp_path / "study/data")
    with pytest.raises(SystemExit, match=r"trained on study.data, which is not found"):
        evaluate(tmp_path / "study")


def test_stored_channels_are_tested_on_their_test_split(capsys):
    np.save("h.npy", draw(400, **SMALL)[0].numpy())
    recipe = wpcn.Recipe(sources=[{"file": "h.npy"}], **QUICK | {"validation_samples": 20})
    wpcn.train(recipe, "run")
    data = wpcn.ChannelDataModule(recipe)
    data.setup("test")
    (batch,) = data.test_dataloader()
    close(batch["rate"].mean(), evaluate("run/checkpoints/best.ckpt")["optimal"]["rate"], 1e-6)
    assert "20 channels of the test split" in capsys.readouterr().out


def halved(h, g, generator):
    return h * torch.tensor([0.5, 1.0]), g


def test_a_fixed_tau_and_an_observation_are_kept():
    recipe = wpcn.Recipe(network="steering", sources=[{"scenario": SMALL, "tau": 0.3}], **QUICK)
    predictor, h = wpcn.train(recipe, "run", observe=halved), draw(20, **SMALL)[0]
    found, best = evaluate("run"), wpcn.solve(h, tau=0.3).rate
    seen = halved(h, None, None)[0]
    for name, solve in (("predictor", predictor.solve), ("optimal", wpcn.solve)):
        rates = wpcn.UplinkLayer()(h, beams=solve(seen, tau=0.3).beams, tau=0.3).rate
        close((rates / best).mean(), found[name]["share"], 1e-6)


def test_a_channel_error_is_kept():
    wpcn.train(wpcn.Recipe(network="steering", channel_error=0.3, **QUICK), "run")
    assert evaluate("run")["optimal"]["share"] < 0.9


@pytest.mark.parametrize(
    ("system", "reference"),
    [({"objective": "sum"}, "noma"), ({"transmitter": "analog"}, "local-sdma")],
)
def test_the_sum_and_limited_transmitters(system, reference):
    wpcn.train(wpcn.Recipe(system=system, sources=[{"scenario": SMALL}], **QUICK), "run")
    found, h = evaluate("run"), draw(20, **SMALL)[0]
    best = wpcn.solve(h, None, wpcn.System(**system), reference).rate.mean()
    close(best, found[reference]["rate"], 1e-4)
    assert "alternating" not in found
    assert 0 < found["predictor"]["share"] < 1
