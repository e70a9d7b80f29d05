"""`Sweep`, and comparisons that are not timed or have not converged."""

import csv
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import close, draw

import wpcn_torch as wpcn

H = draw(5, 4, 3)[0]
ODD = r"_a|b <i>x</i> $\bad{ 50% ../.."


def halved(h, g, system):
    return wpcn.solve(h, g, system, tau=0.5)


def at(watts, **functions):
    return wpcn.compare(H, None, wpcn.System(watts), ["tdma"], functions, timed=False)


def test_the_figure_and_the_tables_have_the_means():
    points = {np.float64(2): at(2, b=halved), torch.tensor(0.5): at(0.5, a=halved, b=halved)}
    sweep = wpcn.Sweep("Power (W)", points)
    means = [float(halved(H, None, wpcn.System(watts)).rate.mean()) for watts in (0.5, 2)]
    lines = {line.get_label(): line for line in sweep.plot().axes[0].lines}
    assert lines["b"].get_xydata() == pytest.approx(np.array([(0.5, 2), means]).T)
    assert np.isnan(lines["a"].get_ydata()[1])
    assert lines["a"].get_color() != lines["b"].get_color()
    for table in (sweep.to_markdown(), sweep.to_latex(), str(sweep)):
        assert f"{means[1]:#.4g}" in table
        assert table.count("n/a") == 1
    assert str(pickle.loads(pickle.dumps(sweep))) == str(sweep)


def test_labels_stay_text_and_nothing_is_overwritten(tmp_path):
    sweep = wpcn.Sweep(ODD, {ODD: at(1, **{ODD: halved}), "two\nlines": at(2)})
    sweep.save(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    header, _, *rows = (tmp_path / "out/sweep.md").read_text("utf-8").splitlines()[2:]
    assert [line.count("|") for line in (header, *rows)] == [5] * 3
    assert not set("<$\\_") & set(header + rows[0])
    assert (tmp_path / "out/sweep.tex").read_text("utf-8").count(
        r"\$\textbackslash{}bad\{ 50\%"
    ) == 3
    with (tmp_path / "out/sweep.csv").open(encoding="utf-8") as stream:
        assert next(csv.DictReader(stream))[ODD] == ODD
    with pytest.raises(FileExistsError):
        sweep.save(tmp_path / "out")


@pytest.mark.parametrize(
    ("points", "cause"),
    [({}, "one or more"), ({1: 2}, "result of compare"), ({np.nan: 2}, "finite number or text")],
)
def test_bad_points_are_named(points, cause):
    with pytest.raises(ValueError, match=cause):
        wpcn.Sweep("x", points)


def test_without_timing_each_method_runs_once():
    calls = []
    found = at(1, mine=lambda h, g, system: calls.append(len(h)) or halved(h, g, system))
    assert calls == [5]
    assert found.reports["mine"].seconds_batched is found.reports["mine"].seconds_alone is None
    assert "(ms)" not in str(found)
    assert wpcn.compare(H[:, :2], methods=["zf-joint"], timed=False).reports["zf-joint"].skipped


def test_a_sweep_whose_points_have_different_references(cli, monkeypatch):
    Path("r.yaml").write_text(
        "channel_error: 0.1\nsamples: 2\nmethods: [tdma]\ntimed: false\n"
        "sweep: {parameter: transmitter, values: [digital, analog]}\n"
    )
    assert cli("eval", "r.yaml", "--out", "whole")[0] == 0
    assert "optimal-on-truth & " in Path("whole/sweep.tex").read_text("utf-8")
    monkeypatch.setattr(wpcn.Sweep, "to_latex", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        wpcn.Sweep("x", {1: at(1)}).save("broken")
    assert json.loads(Path("broken/results.json").read_text())["comparisons"]


def test_a_feasible_answer_counts_though_it_has_not_converged():
    def hasty(h, g, system):
        return wpcn.solve(h, g, system, "local-sdma", max_iterations=2)

    def greedy(h, g, system):
        return replace(found := hasty(h, g, system), powers=2 * found.powers)

    system = wpcn.System(transmitter="analog")
    own = hasty(H, None, system)
    found = wpcn.compare(H, None, system, [], {"hasty": hasty, "greedy": greedy}, timed=False)
    report, count = found.reports["hasty"], own.status_counts()["not_converged"]
    close(report.rates, own.rate, 1e-9)
    assert (report.failures, report.not_converged) == (0, count)
    assert (found.reports["greedy"].failures, found.reports["greedy"].not_converged) == (5, 0)
    assert f"0 (+{count} not converged)" in str(found)
    assert found.to_dict()["version"] == 6


def test_a_local_reference_that_has_not_converged_has_all_of_itself(monkeypatch):
    monkeypatch.setattr("wpcn_torch.solvers.local._local._CALLS", 2)
    found = wpcn.compare(H, None, wpcn.System(transmitter="analog"), [], timed=False)
    assert found.reports["local-sdma"].not_converged
    assert found.reports["local-sdma"].share_worst == 1
