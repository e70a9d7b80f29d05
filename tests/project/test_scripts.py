"""The scripts in eval/."""

import csv

import benchmark
import hardware
import harvesters
import paper
import pytest
import variants
from helpers import CASES


def test_maximise_beside_independent_answers():
    shares = variants.main(["surface", "floors", "relaxation", "--quick"])
    assert shares["surface"].max() > 0.99  # one start may end on a lower peak
    assert (shares["floors"] - 1).abs().max() < 1e-3
    assert shares["relaxation"].min() > 0.999


@pytest.mark.slow
def test_the_kinked_battery_plan_reaches_cvxpy():
    assert variants.main(["kinks"])["kinks"].min() > 0.99


@pytest.mark.slow
def test_the_other_tables_of_variants_run(capsys):
    variants.main(["slsqp", "misleading", "star", "horizons", "--quick"])
    assert "A UAV" in capsys.readouterr().out


@pytest.mark.slow
def test_the_hardware_tables_run(capsys):
    hardware.main(["--quick"])
    assert capsys.readouterr().out.count("32x8") == 4


def test_the_papers_results(tmp_path):
    paper.main(["--draws", "30", "--out", str(tmp_path)])
    assert [len(list(tmp_path.glob(f"*.{kind}"))) for kind in ("png", "pdf", "csv")] == [5, 5, 5]
    rows = list(csv.DictReader((tmp_path / "4_rate_against_antennas.csv").read_text().splitlines()))
    expected = [CASES[f"paper-{count}-antennas"].rates["optimal"] for count in range(1, 6)]
    assert [float(row["optimal_rate"]) for row in rows[:5]] == pytest.approx(expected)
    assert "| The power table, with the channel as printed | **no** |" in (
        tmp_path / "claims.md"
    ).read_text("utf-8")
    with pytest.raises(SystemExit):
        paper.main(["--out", str(tmp_path)])


def test_the_benchmark_runs_and_its_peers_agree(capsys):
    benchmark.main(["calls", "peers", "models", "schemes", "gradients", "predictor", "--quick"])
    assert capsys.readouterr().out.count("`noma`") == 2
    with pytest.raises(SystemExit, match="disagrees"):
        benchmark.check("a peer", [1.001], [1.0])


def test_the_figures_of_harvesters_and_weights(tmp_path):
    distance, region = harvesters.main(["--draws", "4", "--out", str(tmp_path)])
    assert all((best >= naive * (1 - 1e-6)).all() for best, naive in distance.values())
    assert (distance["logistic"][0] > 1.01 * distance["logistic"][1]).any()
    assert (region["optimal"] >= region["zf-joint"] * (1 - 1e-6)).all()
    assert len(list(tmp_path.iterdir())) == 4


def test_maximise_solves_the_textbook_problems_as_slsqp_does():
    ours, theirs = variants.main(["textbook"])["textbook"].values()
    assert ours[:2] == (len(variants.PROBLEMS), 0)
    assert ours[2] <= 1.5 * theirs[2]
