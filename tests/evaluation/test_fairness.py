"""A comparison must not flatter a method, wrong it, hide its bug or time its compile."""

import json
import pickle
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import ROOT, close, draw

import wpcn_torch as wpcn

H = draw(2000)[0][:400]
SUM, HUNGRY = wpcn.System(objective="sum"), wpcn.System(circuit_energy=5e-6)
ISOTROPIC = torch.eye(6, dtype=torch.complex128) / 6**0.5
ESTIMATED = {"channel_error": "-3 dB", "given": "truth"}


def perfect(h, g, generator):
    return h, g


def compare(h, baselines, system=None, methods=(), **options):
    system = system or wpcn.System()
    return wpcn.compare(h, None, system, methods, baselines, timed=False, **options)


def matched_filter(h, g, system):
    best = wpcn.solve(h, g, system)
    return wpcn.score(h, g, system, tau=best.tau, beams=best.beams, powers=best.powers, receivers=h)


def isotropic(h, g, system, **uplink):
    return wpcn.score(h, g, system, tau=0.5, beams=ISOTROPIC, **uplink)


WORSE_UPLINKS = {
    "matched filter": matched_filter,
    "no power control": isotropic,
    "equal slots": partial(isotropic, access="tdma"),
    "half the power": partial(isotropic, access="noma", spend=0.5),
}


@pytest.mark.parametrize(
    "system", [wpcn.System(), SUM, HUNGRY, wpcn.System(stored_energy=1e-5, peak_power=1e-4)]
)
def test_a_kept_uplink_and_a_perfect_observation_change_nothing(system, recwarn):
    methods = [name for name in wpcn.METHODS if name != "sample-average"]
    exact = compare(H[:6], WORSE_UPLINKS, system, methods)
    kept = compare(H[:6], WORSE_UPLINKS, system, methods, observe=perfect, keep_uplink=True)
    for name, report in exact.reports.items():
        assert (kept.reports[name].skipped, kept.reports[name].failures) == (
            report.skipped,
            report.failures,
        )
        if report.skipped is None:
            close(kept.reports[name].rates, report.rates, 1e-9)
    assert not recwarn.list
    assert "(+)" not in str(kept)


def test_a_matched_filter_keeps_its_share():
    found = compare(H, {"mine": matched_filter}, observe=perfect, keep_uplink=True)
    assert found.reports["mine"].share_mean == pytest.approx(0.907, abs=1e-3)
    stored = found.to_dict()
    assert (stored["version"], stored["keep_uplink"]) == (7, True)
    assert "as decided" in str(found)


def test_kept_powers_are_capped_at_the_true_budgets():
    seen = []

    def mine(h, g, system):
        seen.append(wpcn.solve(h, g, system))
        return seen[-1]

    rates = compare(H[:50], {"mine": mine}, keep_uplink=True, **ESTIMATED).reports["mine"].rates
    (decision,), h, system = seen, H[:50], wpcn.System()
    airtime = 1 - decision.tau[:, None]
    received = (decision.beams.mH @ h).abs().square().sum(-2)
    budgets = system.efficiency * decision.tau[:, None] * received / airtime
    assert (budgets < decision.powers).any()
    heard = (decision.receivers.mH @ h).abs().square() * budgets.minimum(decision.powers)[:, None]
    signal = heard.diagonal(0, -2, -1)
    sinr = signal / (heard.sum(-1) - signal + system.noise)
    close(rates, (airtime * torch.log2(1 + sinr)).amin(-1), 1e-9)


@pytest.mark.parametrize("name", WORSE_UPLINKS)
def test_a_better_uplink_is_warned_of_and_marked(name):
    with pytest.warns(UserWarning, match=f"uplink of '{name}' was redone.*keep_uplink=True"):
        found = compare(H[:20], {name: WORSE_UPLINKS[name]}, observe=perfect)
    assert f"{name} (+)" in str(found)
    assert f"{name} (+)" in found.to_latex()
    assert found.to_dict()["better_uplinks"] == [name]
    sweep = wpcn.Sweep("x", {1: found, 2: compare(H[:20], {name: WORSE_UPLINKS[name]})})
    assert sweep.to_markdown().splitlines()[2].count(name) == 1
    assert "better uplink" in str(sweep)


@pytest.mark.parametrize(
    ("system", "methods"),
    [
        (wpcn.System(), ["optimal", "zf-joint", "zf-separate", "tdma", "noma"]),
        (replace(SUM, noise=1e-10), ["zf-joint", "local-sdma", "tdma"]),
    ],
)
@pytest.mark.parametrize("label", ["mine", "zf-mine", "local-sdma"])
def test_the_kind_of_uplink_does_not_follow_the_name(system, methods, label, recwarn):
    def relabelled(method, h, g, system):
        return replace(wpcn.solve(h, g, system, method), method=label)

    baselines = {f"my {method}": partial(relabelled, method) for method in methods}
    reports = compare(H[:12], baselines, system, methods, **ESTIMATED).reports
    for method in methods:
        # A local search from other random starts may end elsewhere on a sample.
        ratios = reports[f"my {method}"].rates / reports[method].rates
        close(ratios.median() if method == "local-sdma" else ratios, 1, 1e-3)
    assert not recwarn.list


def test_a_zero_forcing_baseline_stays_one(recwarn):
    def mine(h, g, system):
        return isotropic(h, g, system, receivers=torch.linalg.pinv(h).mH)

    rates = compare(H[:20], {"mine": mine}, **ESTIMATED).reports["mine"].rates
    close(rates, mine(H[:20], None, wpcn.System()).rate, 1e-9)
    assert not recwarn.list


def by_the_layer(h, g, system, **downlink):
    access = "noma" if system.objective == "sum" else "sdma"
    return wpcn.UplinkLayer(system, access=access)(h, g, tau=0.5, **downlink)


@pytest.mark.filterwarnings("ignore:the uplink of")
@pytest.mark.parametrize("keep_uplink", [False, True])
@pytest.mark.parametrize("system", [HUNGRY, replace(HUNGRY, objective="sum")])
def test_only_the_truth_decides_who_is_short_of_energy(system, keep_uplink):
    blind = {
        "score": isotropic,
        "beams": partial(by_the_layer, beams=ISOTROPIC),
        "covariance": partial(by_the_layer, covariance=ISOTROPIC @ ISOTROPIC),
    }
    harvested = 0.5 * system.efficiency * H.abs().square().mean(-2)
    short = int((harvested < system.circuit_energy).any(-1).sum())
    assert short == 316
    exact = compare(H, blind, system).reports
    estimated = compare(H, blind, system, keep_uplink=keep_uplink, **ESTIMATED).reports
    for name in blind:
        assert exact[name].failures == estimated[name].failures == short
    if not keep_uplink:
        close(estimated["beams"].rates, exact["beams"].rates, 1e-9)


def test_beams_that_were_never_chosen_are_not_made_up():
    def blind(h, g, generator):
        return 1e-3 * h, g

    analog = wpcn.System(transmitter="analog", circuit_energy=1e-7)
    reports = compare(H[:10], {}, analog, observe=blind).reports
    assert (reports["local-sdma"].failures, reports["local-sdma-on-truth"].failures) == (10, 0)


def test_outside_a_comparison_an_unserved_sample_still_sends_nothing():
    compare(H[:4], {}, HUNGRY, **ESTIMATED)
    found = by_the_layer(H, None, HUNGRY, beams=ISOTROPIC)
    assert not found.beams[~found.ok].any()


@pytest.mark.parametrize("timed", [False, True])
def test_a_bug_is_not_taken_for_a_refusal(timed):
    def buggy(h, g, system):
        _, _ = h.shape

    def misshapen(h, g, system):
        return wpcn.score(h, g, system, tau=0.5, beams=h[:, :2])

    for function, cause in ((buggy, "too many values"), (misshapen, "beams")):
        line = function.__code__.co_firstlineno + 1
        with pytest.warns(UserWarning, match=f"test_fairness.py:{line}: .*{cause}"):
            found = wpcn.compare(H[:2], methods=[], predictors={"mine": function}, timed=timed)
        assert f"raised ValueError at test_fairness.py:{line}" in str(found)
        assert "does not apply" not in str(found)


def test_our_refusals_are_quiet_even_inside_a_function(recwarn):
    baselines = {
        "mine": lambda h, g, system: wpcn.solve(h, g, system, "zf-joint"),
        "layer": lambda h, g, system: wpcn.UplinkLayer(system)(h, beams=h, tau=0.5),
        "pretrained": wpcn.Predictor.pretrained(),
    }
    found = compare(H[:2, :2], baselines, SUM, ["alternating", "learned", "zf-separate"])
    assert str(found).count("does not apply") == 6
    assert not recwarn.list


@pytest.mark.parametrize("samples", [3, 5])
def test_no_time_includes_a_one_off_cost(samples, monkeypatch):
    monkeypatch.setattr("wpcn_torch.evaluation._measure._MOST_SAMPLES", 3)
    now, compiled_for = [0.0], set()
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def compiles_for_each_input(h, g, system):
        key = len(h), complex(h.sum())
        now[0] += 0.25 * len(h) + 64 * (key not in compiled_for)
        compiled_for.add(key)
        return isotropic(h, g, system)

    found = wpcn.compare(H[:samples], methods=[], predictors={"mine": compiles_for_each_input})
    report = found.reports["mine"]
    assert (report.seconds_batched, report.seconds_alone) == (0.25, 0.25)


def test_the_command_keeps_the_uplink(cli):
    flags = "eval", "--samples", 30, "--methods", "optimal", "--channel-error", "-10dB", "--json"
    redone, kept = (
        json.loads(cli(*flags, *more, "--set", "timed=false")[1])
        for more in (["--out", "redone"], ["--out", "kept", "--keep-uplink"])
    )
    assert kept["reports"][0]["rate_mean"] < 0.9 * redone["reports"][0]["rate_mean"]
    assert "version: 7" in Path("kept/recipe.yaml").read_text()
    assert "keep_uplink" not in Path("redone/recipe.yaml").read_text()
    assert json.loads(cli("eval", "kept/recipe.yaml", "--json")[1])["reports"] == kept["reports"]


def test_a_comparison_of_the_last_release_has_no_marks():
    old = pickle.loads((ROOT / "tests/data/pickles_6/comparison.pickle").read_bytes())
    assert (old.keep_uplink, old.to_dict()["version"]) == (False, 6)


def test_a_stored_recipe_of_version_7_gives_its_stored_results(cli):
    folder = ROOT / "tests/data/version_7"
    stored = json.loads((folder / "results.json").read_text())
    again = json.loads(cli("eval", folder / "recipe.yaml", "--set", "timed=false", "--json")[1])
    assert again["keep_uplink"] is stored["keep_uplink"] is True
    rates = [[report["rate_mean"] for report in each["reports"]] for each in (again, stored)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-4)
