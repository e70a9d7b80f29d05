"""Labelled data sets."""

import json
import math
import shutil

import pytest
import torch
from helpers import ROOT, close, draw, python

import wpcn_torch as wpcn

SCENARIO = wpcn.Scenario(antennas=3, users=2, reciprocal=False)
SYSTEM = wpcn.System(circuit_energy=[8e-6, 0])


def generate(folder, **changes):
    settings = {"source": SCENARIO, "samples": 50, "system": SYSTEM, "seed": 3, "shard_size": 20}
    return wpcn.generate_dataset(folder, **settings | changes)


def contents(folder):
    return {
        file.name: file.read_bytes() for file in folder.iterdir() if not file.name.startswith(".")
    }


def test_labels_are_the_solvers_and_the_settings_are_recorded(tmp_path):
    dataset = generate(tmp_path)
    assert (dataset.shard_sizes, dataset.scenario, dataset.seed) == ([20, 20, 10], SCENARIO, 3)
    samples = next(iter(torch.utils.data.DataLoader(dataset, 50)))
    solution = wpcn.solve(samples["h"], samples["g"], dataset.system)
    close(samples["rate"], solution.rate, 1e-6)
    assert torch.equal(samples["status"], solution.status)
    assert solution.status_counts().keys() == {"ok", "energy_shortfall"}
    assert len(samples["h"][:, 0, 0].real.unique()) == 50


def test_resuming_gives_the_same_bytes(tmp_path):
    generate(tmp_path)
    whole = contents(tmp_path)
    (tmp_path / "shard-00001.safetensors").rename(tmp_path / ".killed.partial")
    with pytest.raises(FileNotFoundError, match="shard-00001"):
        wpcn.LabelledDataset(tmp_path)
    generate(tmp_path)
    assert contents(tmp_path) == whole


def test_other_settings_never_overwrite(tmp_path):
    generate(tmp_path / "set")
    with pytest.raises(FileExistsError, match="other seed"):
        generate(tmp_path / "set", seed=4)
    with pytest.raises(FileExistsError, match="not empty"):
        generate(tmp_path)


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped"])
def test_a_damaged_shard_is_named(tmp_path, damage):
    generate(tmp_path)
    path = tmp_path / "shard-00001.safetensors"
    data, other = path.read_bytes(), (tmp_path / "shard-00000.safetensors").read_bytes()
    path.write_bytes(
        {
            "cut": data[:-9],
            "flipped": data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
            "swapped": other,
        }[damage]
    )
    dataset = wpcn.LabelledDataset(tmp_path)
    assert dataset[0]["h"].shape == (3, 2)
    for attempt in (lambda: dataset[25], lambda: generate(tmp_path)):
        with pytest.raises(ValueError, match=r"shard-00001\.safetensors is damaged"):
            attempt()


def test_own_channels(tmp_path):
    h, _ = draw(30)
    dataset = wpcn.generate_dataset(tmp_path, h.numpy(), shard_size=16)
    assert dataset.scenario is None
    assert torch.equal(dataset[-1]["h"], h[-1])
    with pytest.raises(FileExistsError, match="other channels"):
        wpcn.generate_dataset(tmp_path, 2 * h, shard_size=16)


def test_pure_line_of_sight_keeps_the_manifest_strict_json(tmp_path):
    scenario = wpcn.Scenario(rician_factor=math.inf)
    assert wpcn.generate_dataset(tmp_path, scenario, 2).scenario == scenario
    json.loads((tmp_path / "manifest.json").read_text(), parse_constant=pytest.fail)


def test_two_ranks_make_the_same_data(tmp_path, torchrun):
    flags = ["generate", "--samples", 9000, "--seed", 5, "--shard-size", 4096, "--out"]
    python("-m", "wpcn_torch", *flags, tmp_path / "one")
    assert torchrun(*flags, tmp_path / "two").stdout.count("9000 ok") == 1
    one, two = (wpcn.LabelledDataset(tmp_path / name) for name in ("one", "two"))
    for index in range(3):
        assert torch.equal(one.shard(index)["h"], two.shard(index)["h"])
        close(one.shard(index)["rate"], two.shard(index)["rate"], 1e-12)


def test_labels_by_the_papers_optimiser(cli, tmp_path):
    assert "4 ok" in cli("generate", "--method", "alternating", "--samples", 4, "--out", "d")[1]
    dataset = wpcn.LabelledDataset("d")
    manifest = json.loads((tmp_path / "d/manifest.json").read_text())
    assert (dataset.method, manifest["version"], manifest["shard_size"]) == ("alternating", 2, 128)
    close(dataset.shard(0)["rate"], wpcn.solve(dataset.shard(0)["h"]).rate, 1e-4)
    assert "other method" in cli("generate", "--samples", 4, "--out", "d")[2]
    assert (
        "as many antennas"
        in cli("generate", "--method", "zf-joint", "--antennas", 2, "--samples", 4, "--out", "e")[2]
    )
    assert not (tmp_path / "e").exists()


def test_no_share_is_taken_against_a_baselines_label(tmp_path):
    wpcn.generate_dataset(tmp_path / "d", wpcn.Scenario(), 200, method="zf-random")
    recipe = wpcn.Recipe(
        steps=2, validations=1, loss="supervised", sources=[{"dataset": tmp_path / "d"}]
    )
    trained, data = wpcn.train(recipe, tmp_path / "r"), wpcn.ChannelDataModule(recipe)
    data.setup("test")
    (batch,) = data.test_dataloader()
    expected = (trained.solve(batch["h"]).rate / wpcn.solve(batch["h"]).rate).mean()
    close(expected, json.loads((tmp_path / "r/metrics.json").read_text())["test/share_mean"], 1e-5)


def test_an_unfinished_data_set_of_the_first_release_is_finished(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/version_1/dataset", tmp_path / "d")
    old = wpcn.LabelledDataset(folder)
    rate = old[2]["rate"]
    (folder / "shard-00001.safetensors").unlink()
    new = wpcn.generate_dataset(folder, old.scenario, 3, old.system, seed=old.seed, shard_size=2)
    close(new[2]["rate"], rate, 1e-6)


@pytest.mark.slow
def test_200_labels_by_alternating_agree_with_optimal(tmp_path):
    dataset = wpcn.generate_dataset(tmp_path, wpcn.Scenario(), 200, method="alternating")
    for index in range(len(dataset.shard_sizes)):
        shard = dataset.shard(index)
        assert not shard["status"].any()
        close(shard["rate"], wpcn.solve(shard["h"]).rate, 1e-4)


def test_the_predictor_labels_under_a_table_harvester(tmp_path):
    system = wpcn.System(harvester=wpcn.PiecewiseHarvester([1e-5, 1e-3], [4e-6, 5e-4]))
    shard = generate(tmp_path / "set", system=system, method="learned").shard(0)
    expected = wpcn.solve(shard["h"], shard["g"], system, "learned").rate
    assert torch.allclose(shard["rate"], expected.to(shard["rate"].dtype))
