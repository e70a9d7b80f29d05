"""The `wpcn` command."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import CASES, ROOT, close, draw, python

import wpcn_torch as wpcn


@pytest.fixture(autouse=True)
def files(tmp_path):
    case = CASES["non-reciprocal-0"]
    np.save(tmp_path / "one.npy", wpcn.paper_channel())
    np.save(tmp_path / "many.npy", draw(200, 3, 2)[0])
    np.save(tmp_path / "nan.npy", np.array([[[1, 1]], [[np.nan, 1]]]))
    np.savez(tmp_path / "both.npz", H=case.h, G=case.g)
    (tmp_path / "taken.csv").write_text("precious")
    (tmp_path / "typo.yaml").write_text("stepz: 3")


@pytest.mark.parametrize(
    "flags",
    [
        "--power 30dBm --noise -50dBm --efficiency 50% --circuit-energy 0uJ",
        "--power 1000 mW --noise -50 dBm --efficiency 50 %",
        "--power=1W --noise=1e-8",
    ],
)
def test_units_and_strict_json(cli, flags):
    code, out, err = cli("solve", "one.npy", "--json", *flags.split())
    assert code == 0
    assert json.loads(out)["rate"] == pytest.approx([CASES["paper"].rates["optimal"]])
    assert "1 sample, 6 antennas, 4 users" in err


def test_json_has_no_infinity(cli):
    _, out, _ = cli("solve", "many.npy", "--method", "zf-separate", "--tau", 0.25, "--json")
    found = json.loads(out, parse_constant=pytest.fail)
    assert (found["upper_bound"], found["tau"], found["ok"]) == (
        [None] * 200,
        [0.25] * 200,
        [True] * 200,
    )


def test_a_table_for_one_sample_and_a_summary_for_many(cli):
    assert re.search(
        r"^3 +2\.3926 +0\.62\d+ +0\.62\d+ +0\.50000$",
        cli("solve", "one.npy", "--tau", 0.5)[1],
        re.M,
    )
    assert re.search(
        r"status: \d+ ok, \d+ energy_shortfall",
        cli("solve", "many.npy", "--circuit-energy", "10uJ")[1],
    )


def test_a_separate_downlink_and_a_saved_solution(cli):
    assert (
        cli("solve", "both.npz", "--variable", "H", "--downlink-variable", "G", "--out", "s.mat")[0]
        == 0
    )
    close(wpcn.load_solution("s.mat").rate, CASES["non-reciprocal-0"].rates["optimal"], 1e-6)
    assert cli("solve", "one.npy", "--out", "s.mat", "--overwrite")[0] == 0
    close(wpcn.load_solution("s.mat").rate, CASES["paper"].rates["optimal"], 1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.mat", "does not exist"),
        ("solve nan.npy --out s.npz", "NaN at sample 1, user 0"),
        ("solve both.npz", r"--variable: H \(6x4\), G"),
        ("solve one.npy --downlink-file many.npy", "do not match"),
        ("solve one.npy --noise -50", "dBm"),
        ("solve one.npy --tau 1.5", "between 0 and 1"),
        ("solve one.npy --objective sum --out s.npz", "local-sdma"),
        ("solve one.npy --method best", "invalid choice"),
        ("solve one.npy --out taken.csv", "already exists"),
        ("solve one.npy --out s.xlsx", "must end in"),
        ("generate --out d", "--samples"),
        ("generate --samples 0 --out d", "1 or more"),
        ("generate --samples 5 --seed -1 --out d", "seed"),
        ("generate --samples 5 --out .", "not empty"),
        ("generate --samples 5 --users 4 --distances 1,2 --out d", "2 values for 4 users"),
        ("train typo.yaml", "unknown key 'stepz'"),
        ("train --set network=mlp --users 3", "for 4 users"),
        ("train --set network=nowhere.Net", "cannot import"),
        ("train --set network_arguments.depht=2", "depht"),
        ("train --channels one.npy", "too few"),
        ("train --channels many.npy --users 3", "do not apply"),
        ("train --dataset .", "not a data set"),
        ("eval --checkpoint taken.csv", "not a weights file"),
        ("eval --methods fastest", "unknown method"),
        ("eval many.npy", "--channels"),
        ("eval --out .", "not empty"),
        ("demo --out .", "not empty"),
        ("eval --power 20dBm,30dBm", "run a sweep"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(cli, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, out, err = cli(*line.split())
    *notes, error = err.splitlines()
    assert code
    assert not out
    assert re.match(f"wpcn: error: .*{message}", error)
    assert all(": read " in note for note in notes)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("source", [["--channels", "many.npy"], ["--dataset", "d"]])
def test_generate_train_and_eval_on_own_channels(cli, source):
    assert "200 ok" in cli("generate", "--channels", "many.npy", "--out", "d")[1]
    assert cli("train", *source, "--steps", 4, "--set", "validations=2", "--out", "r")[0] == 0
    assert cli("train", "--out", "r", "--resume")[0] == 0
    flags = ["--split", "test", "--checkpoint", "mine=r", "--methods", "optimal", "--json"]
    found = json.loads(cli("eval", *source, *flags)[1])
    assert 5 < found["samples"] < 40
    assert found["reports"][1]["share_mean"] == pytest.approx(
        json.loads(Path("r/metrics.json").read_text())["test/share_mean"]
    )


def test_what_the_commands_import(tmp_path):
    def imported(*words):
        report = python("-X", "importtime", "-m", "wpcn_torch", *words).stderr
        return {line.split("|")[-1].strip() for line in report.splitlines()}

    assert not {"torch", "numpy"} & imported("--help")
    assert {"torch", "lightning", "cvxpy", "matplotlib"} & imported(
        "solve", tmp_path / "one.npy"
    ) == {"torch"}


@pytest.mark.slow
def test_the_demo_reaches_98_percent_on_fresh_channels(cli, tmp_path):
    before = set(tmp_path.iterdir())
    code, out, _ = cli("demo", "--out", "demo")
    report = json.loads((tmp_path / "demo/eval/results.json").read_text())["reports"][-1]
    assert (code, report["name"], report["failures"]) == (0, "demo predictor", 0)
    assert report["share_mean"] > 0.98
    assert "tensorboard --logdir demo" in out
    assert float(out.partition("They agree within ")[2].split()[0]) < 1e-5
    reports = json.loads((tmp_path / "demo/eval-estimated/results.json").read_text())["reports"]
    rates = {report["name"]: report["rate_mean"] for report in reports}
    assert rates["optimal-on-truth"] > rates["demo predictor"] > 1.05 * rates["optimal"]
    reports = json.loads((tmp_path / "demo/eval-analog/results.json").read_text())["reports"]
    assert [report["name"] for report in reports] == ["local-sdma", "learned"]
    assert reports[1]["share_mean"] > 0.98
    assert len(re.findall("^Use the ", out, re.M)) == 3
    assert set(tmp_path.iterdir()) - before == {tmp_path / "demo"}


def test_the_recipes_of_the_package_are_listed_and_copied(cli, tmp_path):
    recipes = {
        path.stem: path.read_text("utf-8") for path in (ROOT / "wpcn_torch/recipes").glob("*.yaml")
    }
    assert [line.split()[0] for line in cli("recipe")[1].splitlines()] == sorted(recipes)
    assert {name: cli("recipe", name)[1] for name in recipes} == recipes
    assert [cli("recipe", "mlp", "--out", "mine.yaml")[0] for _ in range(2)] == [0, 1]
    assert wpcn.Recipe.load("mine.yaml").network == "mlp"
