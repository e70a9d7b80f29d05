"""A sweep's folder: stored point by point, resumed, shared out, and reopened."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, close, draw
from scipy.io import loadmat

import wpcn_torch as wpcn

H = draw(5, 4, 3)[0]
STORED = ROOT / "tests/data"


def own(value):
    return {"a": [value, 2 * value, 0], "b/c": np.arange(1, 3) * value}


def compared(watts):
    system = wpcn.System(watts, harvester=wpcn.LogisticHarvester(3.9e-3, 1500, 2.2e-3))
    error = {"channel_error": 0.1, "given": "truth", "timed": False}
    return wpcn.compare(H, None, system, ["zf-random", "tdma"], **error)


def files(folder):
    """Their names, without those of TensorBoard, which hold the time."""
    return {path.relative_to(folder) for path in folder.rglob("*") if "events" not in path.name}


def test_an_interrupted_sweep_keeps_its_points_and_ends_as_save_does(tmp_path):
    calls = []

    def fragile(value):
        calls.append(value)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return own(value)

    with pytest.raises(KeyboardInterrupt):
        wpcn.Sweep.run("$x$", [3, 1, 2], fragile, tmp_path / "run", math=True)
    with pytest.warns(UserWarning, match=r"unfinished, and lacks \[2\]"):
        assert [*wpcn.Sweep.load(tmp_path / "run").rates] == [1, 3]
    with pytest.raises(FileExistsError, match="resume it"):
        wpcn.Sweep.run("$x$", [3, 1, 2], fragile, tmp_path / "run")
    with pytest.raises(ValueError, match=r"a sweep of '\$x\$', not of 'y'"):
        wpcn.Sweep.run("y", [3, 1, 2], fragile, tmp_path / "run", resume=True)
    sweep = wpcn.Sweep.run("$x$", [3, 1.0, 2], fragile, tmp_path / "run", resume=True, math=True)
    assert calls == [3, 1, 2, 2]
    assert sweep.rates[2]["a"].tolist() == [2, 4, 0]
    wpcn.Sweep.run("$x$", [1.0, 2, 3], own, math=True).save(tmp_path / "saved")
    assert files(tmp_path / "run") == files(tmp_path / "saved")
    for name in ("sweep.csv", "sweep.tex", "results.json"):
        assert (tmp_path / "run" / name).read_bytes() == (tmp_path / "saved" / name).read_bytes()
    assert wpcn.Sweep.load(tmp_path / "run").math


def test_a_resume_adds_values_and_a_comparison_reopens_whole(tmp_path):
    wpcn.Sweep.run("Power", [2], compared, tmp_path)
    (tmp_path / "0_2/notes.txt").write_text("mine")
    assert [*wpcn.Sweep.run("Power", [1], compared, tmp_path, resume=True).rates] == [1]
    assert sorted(path.name for path in tmp_path.iterdir() if path.is_dir()) == ["0_1", "1_2"]
    assert (tmp_path / "1_2/notes.txt").read_text() == "mine"
    loaded, matrices = wpcn.Sweep.load(tmp_path), loadmat(tmp_path / "sweep.mat")
    for row, watts in enumerate((1, 2)):
        expected, found = compared(watts), loaded.comparisons[watts]
        assert (str(found), found.to_dict()) == (str(expected), expected.to_dict())
        assert found.system == expected.system
        for column, (name, report) in enumerate(expected.reports.items()):
            if report.skipped is None:
                assert torch.equal(loaded.rates[watts][name], report.rates)
                column = [each.item() for each in matrices["methods"][0]].index(name)
                assert matrices["rates"][row, column][:, 0].tolist() == report.rates.tolist()
                assert matrices["rate_mean"][row, column] == report.rate_mean


def test_a_bad_point_is_named_and_loses_no_other(tmp_path):
    with pytest.raises(ValueError, match=r"at 2, the rates of 'a' are NaN .* on 1 of 2"):
        wpcn.Sweep.run("x", [1, 2], lambda x: {"a": [1, np.nan if x == 2 else 1]}, tmp_path)
    (path,) = tmp_path.glob("rates_1_*")
    path.write_bytes(path.read_bytes()[:-1] + b"\0")
    with pytest.raises(ValueError, match="damaged"):
        wpcn.Sweep.load(tmp_path)
    with pytest.raises(ValueError, match="resume needs the folder"):
        wpcn.Sweep.run("x", [1], own, resume=True)
    with pytest.raises(FileNotFoundError, match="not the folder of a sweep"):
        wpcn.Sweep.load(tmp_path / "none")


def test_words_that_differ_in_punctuation_are_stored_apart(tmp_path):
    words = ["b c", "B/c", "b/c"]
    wpcn.Sweep.run("x", words, lambda word: own(words.index(word) + 1), tmp_path)
    rates = wpcn.Sweep.load(tmp_path).rates
    assert [(word, float(rates[word]["a"][0])) for word in rates] == [
        *zip(words, (1, 2, 3), strict=True)
    ]


@pytest.mark.parametrize("label", ["name", "version", "failures"])
def test_a_label_overwrites_no_column(tmp_path, label):
    wpcn.Sweep(label, {5: own(5)}).save(tmp_path)
    row = next(csv.DictReader((tmp_path / "sweep.csv").read_text("utf-8").splitlines()))
    assert [row[key] for key in (f"{label} (swept)", "name", "version", "failures")] == [*"5a71"]


def test_the_command_resumes_the_same_recipe_only(cli, monkeypatch):
    Path("r.yaml").write_text(
        "samples: 3\nmethods: [tdma]\ntimed: false\nsweep: {parameter: users, values: [2, 3]}\n"
    )
    real, users = wpcn.Scenario.draw, []

    def fragile(scenario, *given):
        users.append(scenario.users)
        if users == [2, 3]:
            raise ValueError("cut off")
        return real(scenario, *given)

    monkeypatch.setattr(wpcn.Scenario, "draw", fragile)
    assert "cut off" in cli("eval", "r.yaml", "--out", "e")[2]
    assert "resume it" in cli("eval", "r.yaml", "--out", "e")[2]
    assert "has other seed" in cli("eval", "--resume", "--out", "e", "--seed", 1)[2]
    assert "only a sweep" in cli("eval", "--resume", "--out", "other")[2]
    code, out, _ = cli("eval", "--resume", "--out", "e", "--set", "sweep.values=[1]", "--json")
    assert (code, users) == (0, [2, 3, 1, 3])
    assert [*json.loads(out)["comparisons"]] == ["users_1", "users_2", "users_3"]
    assert json.loads(out) == json.loads(Path("e/results.json").read_text())
    assert [*wpcn.Sweep.load("e").rates] == [1, 2, 3]


def test_the_ranks_of_torchrun_share_out_the_points(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, wpcn_torch as w\n"
        "for name in 'ab':\n"
        "    point = lambda value: {'rank': [int(os.environ['RANK'])]}\n"
        "    rates = w.Sweep.run('x', range(5), point, name).rates\n"
        "    assert [int(rates[value]['rank']) for value in range(5)] == [0, 1, 0, 1, 0]\n"
    )
    words = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    subprocess.run([*words, "script.py"], cwd=tmp_path, check=True, timeout=300)
    assert (tmp_path / "b/sweep.pdf").exists()


@pytest.mark.parametrize(
    ("name", "label", "values"),
    [
        ("sweeps_1/command", "Transmit power (dBm)", [20, 30]),
        ("sweeps_6/command", "Transmit power (dBm)", [20, 30]),
        ("sweeps_6/python", "Power (W)", [0.5, 2]),
        ("sweeps_6/overwritten_column", "name", [0.5, 2]),
    ],
)
def test_an_earlier_releases_folder_has_its_means_and_says_what_it_lacks(name, label, values):
    sweep = wpcn.Sweep.load(STORED / name)
    stored = json.loads((STORED / name / "results.json").read_text())["comparisons"].values()
    means = [comparison["reports"][0]["rate_mean"] for comparison in stored]
    assert (sweep.label, [*sweep.comparisons]) == (label, values)
    assert sweep.plot().axes[0].lines[0].get_ydata().tolist() == means
    assert f"{means[1]:#.4g}" in sweep.to_latex()
    for ask in (lambda: sweep.rates, sweep.to_columns, lambda: sweep.plot_cdf(values[0])):
        with pytest.raises(ValueError, match="kept only the means"):
            ask()


def test_an_earlier_releases_folder_is_saved_again_but_not_resumed(tmp_path):
    old = shutil.copytree(STORED / "sweeps_6/python", tmp_path / "old")
    (old / "sweep.pdf").touch()  # we keep only the files that are read
    with pytest.raises(FileExistsError, match="earlier release"):
        wpcn.Sweep.run("Power (W)", [1], own, old, resume=True)
    wpcn.Sweep.load(old).save(tmp_path / "new")
    assert str(wpcn.Sweep.load(tmp_path / "new")) == str(wpcn.Sweep.load(old))


def test_version_7_opens_and_resumes(tmp_path):
    folder = shutil.copytree(STORED / "version_7/sweep", tmp_path / "sweep")
    sweep = wpcn.Sweep.run("$P$ (W)", [1, 2, 3], own, folder, resume=True)
    close(sweep.rates[1]["optimal"], 2.5919, 1e-4)
    assert [sweep.rates[value]["a"].tolist() for value in (2, 3)] == [[0.5, 0], [3, 6, 0]]
