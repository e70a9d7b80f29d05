"""Comparisons and what they write."""

import json

import matplotlib
import numpy as np
import pytest
import scipy.stats
from helpers import ROOT, draw

import wpcn_torch as wpcn


def test_the_figures_are_those_of_the_solutions():
    h, _ = draw(60, 4, 3)
    h[0] = 0
    h[1, :, 1] = h[1, :, 0]
    comparison = wpcn.compare(h, methods=["zf-joint", "tdma"])
    best, zf = (wpcn.solve(h, method=method) for method in ("optimal", "zf-joint"))
    share, report = (zf.rate / best.rate)[1:].numpy(), comparison.reports["zf-joint"]
    low, high = scipy.stats.ttest_1samp(zf.rate.numpy(), 0).confidence_interval()
    assert (report.failures, comparison.unservable, report.share_worst) == (2, 1, 0)
    assert (report.rate_mean, report.rate_ci95) == pytest.approx(
        ((low + high) / 2, (high - low) / 2)
    )
    assert (report.share_mean, report.share_p5, report.share_p1) == pytest.approx(
        (share.mean(), *np.percentile(share, [5, 1]))
    )
    assert report.tau_error == pytest.approx(float((zf.tau - best.tau)[1:].abs().mean()))
    assert comparison.reports["tdma"].failures == 1
    assert "does not apply: zf-joint" in str(wpcn.compare(h[:, :2], methods=["zf-joint"]))


def test_names_stay_plain_text_everywhere(tmp_path):
    name = r"_a|b <i>x</i> $\bad{ 50% [l](u) ../.."
    predictors = {name: wpcn.Predictor(), "mlp": wpcn.Predictor(wpcn.MLPNetwork(users=9))}
    wpcn.compare(draw(1)[0], methods=[], predictors=predictors).save(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    reports = json.loads((tmp_path / "out/results.json").read_text(), parse_constant=pytest.fail)[
        "reports"
    ]
    assert [report["name"] for report in reports] == ["optimal", name, "mlp"]
    assert "for 9 users" in reports[2]["skipped"]
    header, _, _, row, _ = (tmp_path / "out/table.md").read_text().splitlines()[2:]
    assert row.count("|") == header.count("|")
    assert not set("<$[\\_") & set(row)
    assert r"\$\textbackslash{}bad\{ 50\%" in (tmp_path / "out/table.tex").read_text()
    assert {path.stem for path in (tmp_path / "out").glob("*.png")} == {
        "gap",
        "quality_against_time",
        "beam_patterns",
        "rates",
    }


def test_channels_that_nothing_can_serve(tmp_path):
    comparison = wpcn.compare(np.zeros((2, 2, 2)), methods=["learned"])
    comparison.save(tmp_path)
    assert (comparison.reports["learned"].failures, comparison.reports["learned"].share_mean) == (
        2,
        None,
    )


@pytest.mark.parametrize(
    "parameter",
    [
        "power",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("antennas", "users", "distance")),
    ],
)
def test_sweeps(cli, tmp_path, parameter):
    recipe = ROOT / f"wpcn_torch/recipes/sweep_{parameter}.yaml"
    code, out, _ = cli(
        "eval",
        recipe,
        "--samples",
        20,
        "--methods",
        "optimal",
        "--set",
        "sweep.values=[2, 4]",
        "--json",
        "--out",
        "e",
    )
    low, high = (
        found["reports"][0]["rate_mean"] for found in json.loads(out)["comparisons"].values()
    )
    assert code == 0
    assert (high > low) == (parameter in ("antennas", "power"))
    assert {path.name for path in (tmp_path / "e").glob("sweep*")} == {
        "sweep.csv",
        "sweep.mat",
        "sweep.md",
        "sweep.tex",
        *(f"sweep{gap}.{kind}" for gap in ("", "_gap") for kind in ("png", "pdf")),
    }


def test_each_method_has_its_own_look():
    for key in ("color", "linestyle", "marker"):
        assert (
            len(
                {
                    wpcn.method_style(method)[key]
                    for method in (*wpcn.METHODS, "optimal-on-truth", 0, 1)
                }
            )
            == len(wpcn.METHODS) + 3
        )


def test_a_pdf_has_no_title_and_no_setting_changes(tmp_path):
    before = dict(matplotlib.rcParams)
    figure = wpcn.plot_solution(wpcn.solve(wpcn.paper_channel()))
    drawn = []
    (title,) = figure.texts
    figure.canvas.mpl_connect("draw_event", lambda _: drawn.append(title.get_visible()))
    for kind in ("pdf", "png"):
        wpcn.save_figure(figure, tmp_path / f"one.{kind}")
        assert drawn[-1] == (kind == "png")
    assert dict(matplotlib.rcParams) == before


def test_the_numbers_of_close_users_do_not_overlap():
    angles = [10, 12, -40, 10]
    h = wpcn.paper_channel()
    figure = wpcn.plot_solution(wpcn.solve(h), angles)
    figure.draw_without_rendering()
    numbers = figure.axes[0].texts
    assert {int(number.get_text()): number.xy[0] for number in numbers} == dict(enumerate(angles))
    boxes = [number.get_window_extent() for number in numbers]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4


def test_a_warning_from_deep_inside_points_at_the_users_line():
    with pytest.warns(UserWarning, match="gain is over 1") as said:
        wpcn.compare(1e3 * wpcn.paper_channel()[None], methods=["tdma"], timed=False)
    assert {each.filename for each in said} == {__file__}
