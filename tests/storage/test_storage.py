"""Saved solutions, and files from every version of every format."""

import csv
import json
import pickle
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import FIELDS, ROOT, assert_honest, close, draw
from hypothesis import given
from hypothesis import strategies as st

import wpcn_torch as wpcn

STORED = ROOT / "tests/data/version_1"


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@given(
    batch=st.sampled_from([(), (1,), (3,), (2, 1)]),
    antennas=st.integers(1, 3),
    users=st.integers(1, 3),
    method=st.sampled_from(["optimal", "alternating", "learned"]),
    dtype=st.sampled_from([torch.complex64, torch.complex128]),
)
def test_round_trip(tmp_path_factory, suffix, batch, antennas, users, method, dtype):
    h = draw(int(np.prod(batch)), antennas, users)[0].reshape(*batch, antennas, users).to(dtype)
    system = wpcn.System(power=torch.full(batch, 2.0), circuit_energy=[1e-9] * users)
    saved = wpcn.solve(h.requires_grad_(), system=system, method=method, tau=0.5)
    path = tmp_path_factory.mktemp("solution") / f"s{suffix}"
    wpcn.save_solution(saved, path)
    loaded = wpcn.load_solution(path)
    for name in (*FIELDS, "upper_bound", "status", "history"):
        torch.testing.assert_close(getattr(loaded, name), getattr(saved, name), rtol=0, atol=0)
    assert (loaded.method, loaded.system.to_dict()) == (method, system.to_dict())


def test_csv_has_one_exact_row_per_sample(tmp_path):
    h = draw(3)[0]
    h[1] = 0
    saved = wpcn.solve(h)
    wpcn.save_solution(saved, tmp_path / "s.csv")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["rate"]) for row in rows] == saved.rate.tolist()
    assert [float(row["powers_3"]) for row in rows] == saved.powers[:, 3].tolist()
    assert [(row["status"], row["version"]) for row in rows[:2]] == [
        ("ok", "1"),
        ("zero_channel", "1"),
    ]


def test_nothing_is_overwritten_unasked_or_left_half_written(tmp_path, monkeypatch):
    path, solution = tmp_path / "s.npz", wpcn.solve(wpcn.paper_channel())
    path.write_text("precious")
    with pytest.raises(FileExistsError):
        wpcn.save_solution(solution, path)

    def full_disk(stream, **_):
        stream.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        wpcn.save_solution(solution, path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_a_later_version_is_refused_by_name(tmp_path):
    np.savez(tmp_path / "s.npz", **dict(np.load(STORED / "solution.npz")) | {"version": 8})
    with pytest.raises(ValueError, match="version 8"):
        wpcn.load_solution(tmp_path / "s.npz")


@pytest.mark.parametrize("name", ["solution.npz", "solution.mat"])
def test_version_1_solutions_open(name):
    close(
        wpcn.verify(wpcn.load_solution(STORED / name), wpcn.paper_channel()).rate, 2.5918918, 1e-7
    )


def test_a_version_1_data_set_opens():
    dataset = wpcn.LabelledDataset(STORED / "dataset")
    assert (len(dataset), dataset.scenario) == (3, wpcn.Scenario(antennas=2, users=2))
    close(wpcn.solve(dataset[2]["h"], system=dataset.system).rate, dataset[2]["rate"], 1e-6)


@pytest.mark.parametrize("name", ["predictor.safetensors", "checkpoints/last.ckpt"])
def test_version_1_weights_predict_as_they_did(name):
    tau, _ = wpcn.Predictor.load(STORED / "run" / name)(wpcn.paper_channel())
    close(tau, 0.3204901, 1e-5)
    assert wpcn.Recipe.load(STORED / "run/recipe.yaml").steps == 20


def test_pickles_of_the_first_release_open_and_work(monkeypatch):
    monkeypatch.chdir(ROOT)  # the data set's path is relative
    old = pickle.loads((ROOT / "tests/data/pickles_1/public_classes.pickle").read_bytes())
    h, paper, rates = draw(8)[0], wpcn.paper_channel(), old["rates"]
    close(old["layer"](h).rate, rates["layer"], 1e-7)
    for name in ("predictor", "mlp"):
        close(old[name].solve(h).rate, rates[name], 1e-5)
    solution = old["solution"]
    close(wpcn.verify(solution, paper).rate, rates["solution"], 1e-9)
    close(wpcn.solve(paper, system=solution.system).rate, rates["solution"], 1e-7)
    for name, given_ in (("uplink", "beams"), ("downlink", "receivers")):
        found = old[name](paper, tau=solution.tau, **{given_: getattr(solution, given_)})
        close(found.rate, rates["solution"], 1e-6)
    assert "noise: 1.0e-09" in old["recipe"].to_yaml()
    assert old["recipe"] == wpcn.Recipe(**old["recipe"].model_dump())
    old["module"].validation_step(next(iter(old["data"].val_dataloader())))
    assert next(iter(old["data"].train_dataloader()))["h"].shape == (128, 6, 4)
    assert old["dataset"][0]["rate"] > 0
    assert "zf-joint" in old["comparison"].to_markdown()
    assert old["comparison"].to_dict()["samples"] == 1
    assert wpcn.BeamNetwork()(old["features"])[0].isfinite().all()


def test_version_2_of_every_format_opens(tmp_path):
    folder, h = STORED.with_name("version_2"), wpcn.paper_channel()
    for name in ("solution.npz", "solution.mat"):
        close(wpcn.solve(h, system=wpcn.load_solution(folder / name).system).rate, 2.01677142, 1e-7)
    dataset = wpcn.LabelledDataset(folder / "dataset")
    close(
        wpcn.solve(dataset[1]["h"], None, dataset.system, dataset.method).rate,
        dataset[1]["rate"],
        1e-6,
    )
    run = shutil.copytree(folder / "run", tmp_path / "run")
    stored = wpcn.Predictor.load(run)
    (run / "predictor.safetensors").unlink()
    for predictor in (stored, wpcn.train(wpcn.Recipe.load(run / "recipe.yaml"), run, resume=True)):
        close(predictor(h, channel_error=0.1)[0], 0.3777708, 1e-5)


def test_version_3_of_every_format_opens(tmp_path):
    folder, h = STORED.with_name("version_3"), wpcn.paper_channel()
    for name, access, rate in (("npz", "tdma", 10.2078619), ("mat", "noma", 19.7657097)):
        stored = wpcn.load_solution(folder / f"solution.{name}")
        assert (stored.access, stored.system.objective) == (access, "sum")
        close(wpcn.verify(stored, h, h[:3]).rate, rate, 1e-7)
        close(wpcn.solve(h, h[:3], stored.system, access).rate, rate, 1e-7)
    dataset = wpcn.LabelledDataset(folder / "dataset")
    sample = dataset[1]
    allocation = {name: sample[name] for name in ("tau", "beams", "slots")}
    scored = wpcn.score(sample["h"], sample["g"], dataset.system, access="tdma", **allocation)
    close(scored.rate, sample["rate"], 1e-9)
    run = shutil.copytree(folder / "run", tmp_path / "run")
    stored = wpcn.Predictor.load(run)
    (run / "predictor.safetensors").unlink()
    for predictor in (stored, wpcn.train(wpcn.Recipe.load(run / "recipe.yaml"), run, resume=True)):
        close(predictor(h, None, wpcn.System(objective="sum"))[0], 0.3600632, 1e-5)


def test_version_4_of_every_format_opens(tmp_path):
    folder, h = STORED.with_name("version_4"), wpcn.paper_channel()
    for name, limits in (("npz", ("analog", 1, 1e-3)), ("mat", ("digital", 3, None))):
        stored = wpcn.load_solution(folder / f"solution.{name}")
        assert (
            stored.system.transmitter,
            stored.system.beacons,
            stored.system.peak_power,
        ) == limits
        assert_honest(stored, h)
    dataset = wpcn.LabelledDataset(folder / "dataset")
    assert (dataset.method, dataset.system.transmitter) == ("local-tdma", "per-antenna")
    allocation = {name: dataset[1][name] for name in ("tau", "beams", "slots")}
    scored = wpcn.score(dataset[1]["h"], None, dataset.system, access="tdma", **allocation)
    close(scored.rate, dataset[1]["rate"], 1e-9)
    run = shutil.copytree(folder / "run", tmp_path / "run")
    stored = wpcn.Predictor.load(run)
    (run / "predictor.safetensors").unlink()
    for predictor in (stored, wpcn.train(wpcn.Recipe.load(run / "recipe.yaml"), run, resume=True)):
        close(predictor(h, None, wpcn.System(transmitter="analog"))[0], 0.3269901, 1e-5)


def test_pickles_of_the_third_release_open_and_work():
    old = pickle.loads((ROOT / "tests/data/pickles_3/public_classes.pickle").read_bytes())
    h, solution = wpcn.paper_channel(), old["solution"]
    assert (solution.system.transmitter, solution.system.peak_power) == ("digital", None)
    assert_honest(solution, h)
    close(old["layer"](h).rate, solution.rate, 1e-6)
    close(old["uplink"](h, beams=h, tau=0.5).rate, old["uplink_rate"], 1e-9)
    close(old["predictor"].solve(h).rate, old["predicted"], 1e-5)
    close(old["beams"].power, wpcn.least_power(h, 1e-5).power, 1e-6)
    assert old["recipe"] == wpcn.Recipe(**old["recipe"].model_dump())
    assert old["comparison"].to_dict()["version"] == 3
    assert old["comparison"].reports["tdma"].rates is None
    old["comparison"].to_markdown()


def test_an_unfinished_tdma_data_set_of_the_second_release_is_completed_in_its_format(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/pickles_2/unfinished_tdma", tmp_path / "d")
    scenario = wpcn.Scenario(antennas=1, users=2)
    dataset = wpcn.generate_dataset(folder, scenario, 4, method="tdma", shard_size=2)
    assert dataset.shard(0).keys() == dataset.shard(1).keys()
    close(dataset.shard(1)["rate"], [4.82455194e-05, 0.0552741391], 1e-6)


def test_pickles_of_the_second_release_open_and_work(monkeypatch):
    monkeypatch.chdir(ROOT)  # the data set's path is relative
    folder, h = ROOT / "tests/data/pickles_2", wpcn.paper_channel()
    old = pickle.loads((folder / "public_classes.pickle").read_bytes())
    system = torch.load(folder / "hyperparameters.pt", weights_only=True)["system"]
    assert system.to_dict() == old["system"].to_dict()
    close(old["layer"](h).rate, old["solution"].rate, 1e-6)
    close(old["module"].predictor.solve(h).rate, old["predicted"], 1e-5)
    assert old["solution"].access == "sdma"
    for tdma in (old["tdma"], wpcn.load_solution(folder / "tdma.npz")):
        assert tdma.access == "tdma"
        close(wpcn.verify(tdma, h[:1]).rate, old["verdict"].rate, 1e-12)
    old["module"].validation_step(next(iter(old["data"].val_dataloader())))
    assert old["recipe"] == wpcn.Recipe(**old["recipe"].model_dump())
    assert old["dataset"][0]["rate"] > 0
    assert old["comparison"].to_dict()["version"] == 2
    assert "zf-joint" in old["comparison"].to_latex()
    assert old["beam"](old["features"])[0].isfinite().all()
    assert old["scenario"].draw(1, torch.Generator())[1].shape == (1, 6, 4)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_access_does_not_hang_on_the_methods_name(tmp_path, suffix):
    h = wpcn.paper_channel()[:1]
    renamed = replace(wpcn.solve(h, method="tdma"), method="mine")
    wpcn.save_solution(renamed, tmp_path / f"s{suffix}")
    for found in (renamed, wpcn.load_solution(tmp_path / f"s{suffix}")):
        assert (found.method, found.access) == ("mine", "tdma")
        assert_honest(found, h)
    assert suffix == ".mat" or np.load(tmp_path / "s.npz")["version"] == 3


def test_an_unknown_field_of_a_stored_system_is_refused_by_name(tmp_path):
    np.savez(tmp_path / "s.npz", **np.load(STORED / "solution.npz"), system_leakage=0.1)
    with pytest.raises(ValueError, match="system_leakage"):
        wpcn.load_solution(tmp_path / "s.npz")
    manifest = shutil.copytree(STORED / "dataset", tmp_path / "d") / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"power"', '"leakage": 0.1, "power"'))
    with pytest.raises(ValueError, match="system_leakage"):
        wpcn.LabelledDataset(tmp_path / "d")


def test_version_6_opens_and_resumes(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED.with_name("version_6"), tmp_path / "stored")
    recipe, h = wpcn.Recipe.load(folder / "run/recipe.yaml"), wpcn.paper_channel()
    assert (recipe.version, recipe.held_out_seed, recipe.observe) == (6, 7, "stored_pilots.seen")
    for name in ("run/metrics.json", "results.json"):
        stored = json.loads((folder / name).read_text())
        assert (stored["version"], stored["observe"]) == (6, "stored_pilots.seen")
    stored = wpcn.Predictor.load(folder / "run")
    module = wpcn.PredictorModule.load_from_checkpoint(folder / "run/checkpoints/best.ckpt")
    assert "stored_pilots" not in sys.modules
    (folder / "run/predictor.safetensors").unlink()
    (tmp_path / "stored_pilots.py").write_text("def seen(h, g, generator): return h, g")
    monkeypatch.syspath_prepend(tmp_path)
    for predictor in (stored, module.predictor, wpcn.train(recipe, folder / "run", resume=True)):
        close(predictor(h)[0], 0.2460555, 1e-5)


def test_pickles_of_the_sixth_release_open_and_work(monkeypatch):
    monkeypatch.chdir(ROOT)  # the data set's path is relative
    old = pickle.loads((ROOT / "tests/data/pickles_6/public_classes.pickle").read_bytes())
    h, small, solution = wpcn.paper_channel(), draw(3, 2, 2)[0], old["solution"]
    close(old["verdict"].rate, wpcn.solve(h).rate, 1e-6)
    close(old["layer"](h, tau=solution.tau).rate, solution.rate, 1e-5)
    again = old["downlink"](h, receivers=solution.receivers, tau=solution.tau)
    close(again.rate, solution.rate, 1e-6)
    assert old["uplink"](h, beams=h, tau=0.5).access == "tdma"
    close(old["module"].predictor.solve(small).rate, old["predicted"], 1e-5)
    with pytest.warns(UserWarning, match="cannot see a fixed tau"):
        old["module"].validation_step(next(iter(old["data"].val_dataloader())))
    assert next(iter(old["data"].train_dataloader()))["h"].shape == (128, 2, 2)
    assert old["recipe"] == wpcn.Recipe(**old["recipe"].model_dump())
    assert old["dataset"][0]["rate"] > 0
    assert "| Power (W) | optimal | tdma |" in old["sweep"].to_markdown()
    close(old["maximum"].point, 0.5, 1e-6)
    assert "converged" in old["maximum"].explain()
    close(old["beams"].power, wpcn.least_power(h, 1e-5).power, 1e-6)


def test_a_comparison_of_the_fifth_release_opens():
    old = pickle.loads((ROOT / "tests/data/pickles_5/comparison.pickle").read_bytes())
    assert old.reports["tdma"].not_converged is None
    close(old.reports["tdma"].rates, 1.504, 1e-3)
    assert "tdma" in old.to_markdown()
    assert "tdma" in wpcn.Sweep("x", {1: old}).to_latex()
