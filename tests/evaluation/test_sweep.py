"""`Sweep`, and comparisons that are not timed or have not converged."""

import csv
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from helpers import close, draw, python
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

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


@pytest.fixture(scope="module")
def failing():
    """A sweep with failures and unservable samples, and their counts from the solvers' statuses."""
    h, system = draw(60)[0], wpcn.System(circuit_energy=2e-5)
    unservable = int((wpcn.solve(h, None, system).rate == 0).sum())
    failed = int((wpcn.solve(h, None, system, "zf-separate").rate == 0).sum()) - unservable
    assert 0 < unservable != failed > 0
    points = {
        energy: wpcn.compare(
            h, None, wpcn.System(circuit_energy=energy), ["zf-separate"], timed=False
        )
        for energy in (0, 2e-5)
    }
    return wpcn.Sweep("E", points), failed, unservable


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_text()]


def test_every_table_counts_the_failures_apart_from_the_unservable(failing):
    sweep, failed, unservable = failing
    count = f"({failed}/{60 - unservable} failed)"
    typeset = sweep.to_latex().partition("\n")[2]  # without the comment
    for table in (str(sweep), sweep.to_markdown(), typeset, sweep._repr_html_()):
        assert table.count(" failed)") == table.count(count) == 1
        assert "Failed samples count as rate 0" in table
        assert "Unservable" in table
    assert str(sweep).endswith(f" {unservable}")
    assert f"zf-separate failed on {failed} of {60 - unservable} samples at 2e-05" in str(sweep)
    assert f"count as rate 0: zf-separate {count}" in str(sweep.comparisons[2e-5])
    assert "{Failed samples count as rate 0.}" in sweep.comparisons[2e-5].to_latex()
    assert "ailed" not in str(wpcn.Sweep("E", {0: sweep.comparisons[0]}))


def test_every_figure_counts_them_too(failing):
    sweep, failed, unservable = failing
    assert {str(failed), f"†{unservable}", "Number of failed samples, which count as 0"} < {
        *texts(sweep.plot())
    }
    assert not any("failed" in text for text in texts(sweep.plot(methods=["optimal"])))
    assert {
        f"zf-separate ({failed}/{60 - unservable} failed)",
        "Failed samples count as rate 0.",
        f"{unservable} samples that no method can serve count as rate 0.",
    } < {*texts(sweep.plot_cdf(2e-5))}


def test_rates_of_ones_own_need_no_reference():
    mine = torch.tensor([[1.0, 2], [3, 0]], requires_grad=True)
    sweep = wpcn.Sweep("x", {2: {"a": mine, "b": [5, 7]}, 1: {"b": np.array([4.0])}})
    half_width = stats.sem([1, 2, 3, 0]) * stats.t.ppf(0.975, 3)
    assert f"| 2 | 6.000 ± 13. | 1.500 ± {half_width:.1f} (1/4 failed) |" in sweep.to_markdown()
    assert "optimal" not in str(sweep)
    table = pandas.DataFrame(sweep.to_columns())
    assert table.to_numpy().tolist()[:3] == [[1, "b", 0, 4], [2, "a", 0, 1], [2, "a", 1, 2]]
    assert len(table) == 7
    (line, *_) = sweep.plot_cdf(2.0, methods=["a"]).axes[0].lines
    assert line.get_xydata()[1:].tolist() == [[0, 0.25], [1, 0.5], [2, 0.75], [3, 1]]
    with pytest.raises(ValueError, match=r"one or more of \['b', 'a'\]"):
        sweep.plot(methods=["c"])
    with pytest.raises(ValueError, match="3 is not a swept value"):
        sweep.plot_cdf(3)


def test_curves_stand_on_their_own_x_and_keep_their_look_on_the_users_axes():
    points = {x: {"mine": [x, 2 * x], "tdma": [1, 3], "other": [2, 3]} for x in (1, 10, 1000)}
    sweep, figure = wpcn.Sweep("x", points), Figure()
    left, right = figure.subplots(1, 2)
    left.set_xscale("log")
    assert sweep.plot(left) is sweep.plot(right, methods=["other", "mine"]) is figure
    assert left.get_xscale() == "log"
    assert all(line.get_xdata().tolist() == [*points] for line in left.lines)
    assert len(left.collections) == 3
    for bars in left.collections:
        assert [bar[:, 0].tolist() for bar in bars.get_segments()] == [[x, x] for x in points]
    assert [line.get_label() for line in right.lines] == ["other", "mine"]
    looks = [
        {"color": each.get_color(), "marker": each.get_marker()}
        for each in (left.lines[0], right.lines[1])
    ]
    assert looks[0] == looks[1]
    assert looks[0].items() < wpcn.method_style("mine").items()
    code = "import wpcn_torch as w; print(w.method_style('mine'))"
    assert python("-c", code).stdout.strip() == str(wpcn.method_style("mine"))


def test_dollar_signs_are_maths_only_when_asked():
    label, points = r"$P_\max$ (dBm) 5%", {1: {"$|h|$": [1, 2]}}
    maths, text = wpcn.Sweep(label, points, math=True), wpcn.Sweep(label, points)
    assert r"$P_{\max}$ (dBm) 5\% & $|h|$ \\" in maths.to_latex()
    assert r"| $P_\max$ (dBm) 5% | $\vert h\vert$ |" in maths.to_markdown()
    assert maths.plot().axes[0].get_xlabel() == label
    assert text.plot().axes[0].get_xlabel() == label.replace("$", r"\$")
    assert "$" not in text.to_markdown()


def test_latex_has_commands_for_greek_letters_and_signs():
    table = wpcn.Sweep("τ ≥ σ²", {1: {"Δ µ": [1, 2]}}).to_latex()
    assert r"$\tau$ $\geq$ $\sigma$${}^{2}$ & $\Delta$ $\mu$" in table
    assert table.isascii()
    with pytest.warns(UserWarning, match="cannot typeset '中'"):
        assert "(U+4E2D)" in wpcn.Sweep("中", {1: {"a": [1]}}).to_latex()
