"""Whole studies: other schemes and objectives, beacons, and estimates of a fixed truth."""

import csv
import json
import shutil
import tempfile
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, close, draw, seeded

import wpcn_torch as wpcn
from wpcn_torch.evaluation import _measure
from wpcn_torch.plots import _batch_saving

SUM = wpcn.System(objective="sum")


@pytest.fixture(autouse=True)
def _time_once(monkeypatch):
    monkeypatch.setattr(_measure, "_TIMING_SECONDS", 1e-9)


def test_an_estimates_error_is_orthogonal_to_it_and_has_its_share():
    h, g = draw(3, beacon_antennas=2)
    estimates = wpcn.estimate_channels(
        h, g, channel_error="-3 dB", generator=seeded(), draws=20_000
    )
    for truth, estimate in zip((h, g), estimates, strict=True):
        error, power = truth - estimate, estimate.abs().square().sum(-2).mean(0)
        close(error.abs().square().sum(-2).mean(0), 10**-0.3 * power, 0.03)
        close((error.conj() * estimate).sum(-2).mean(0).abs() / power, 0, 0, 0.02)
    same, absent = wpcn.estimate_channels(h, channel_error=0, generator=seeded())
    assert absent is None
    assert torch.equal(same, h)


@pytest.mark.parametrize(("system", "reference"), [(wpcn.System(), "optimal"), (SUM, "noma")])
def test_worse_estimates_of_one_truth_give_lower_rates(system, reference):
    h, methods = draw(200)[0], ["tdma", "noma", "zf-joint"]
    found = [
        wpcn.compare(h, None, system, methods, channel_error=error, given="truth").reports
        for error in (0, 0.03, 0.5)
    ]
    best = float(wpcn.solve(h, None, system, reference).rate.mean())
    assert [one[f"{reference}-on-truth"].rate_mean for one in found] == pytest.approx([best] * 3)
    for name in (reference, *methods):
        exact, good, poor = (one[name].rate_mean for one in found)
        assert exact == pytest.approx(float(wpcn.solve(h, None, system, name).rate.mean()))
        assert exact > good > poor
        assert not any(one[name].failures for one in found)


def test_the_sums_reference_is_noma():
    found = wpcn.compare(draw(8)[0], system=SUM)
    assert next(iter(found.reports)) == "noma"
    assert found.reports["noma"].share_worst == 1 > found.reports["zf-joint"].share_mean
    assert all("sum" in found.reports[name].skipped for name in ("optimal", "learned", "zf-random"))
    assert found.to_dict()["version"] == 3
    curved = wpcn.System(objective="sum", harvester="logistic:24mW,150,14mW")
    found = wpcn.compare(draw(1, 2, 1)[0], system=curved, methods=[])
    assert [*found.reports] == [found.to_dict()["shares_of"]] == ["local-noma"]
    with pytest.raises(ValueError, match="given must be"):
        wpcn.compare(draw(1)[0], given="true")


def test_a_claim_that_rescoring_changes_is_reported(recwarn):
    def mislabelled(h, g, system):
        return replace(wpcn.solve(h, g, system, "noma"), access="sdma")

    wpcn.compare(draw(4)[0], channel_error=0.1)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"'mine' claims .* access='sdma'"):
        wpcn.compare(draw(4)[0], methods=[], predictors={"mine": mislabelled})


def test_sample_averages_default_draws_are_not_those_of_seed_0():
    def tau(**options):
        options |= {"method": "sample-average", "channel_error": 0.1, "max_iterations": 3}
        return wpcn.solve(wpcn.paper_channel(), **options).tau

    assert tau() == tau() != tau(generator=seeded(0))


def test_a_sweep_of_errors_says_why_it_can_rise(cli):
    flags = "eval", "--samples", 4, "--methods", "tdma", "--channel-error", "-20dB,-5dB", "--json"
    assert cli(*flags)[2].count("rates can rise") == 1
    _, out, notes = cli(*flags, "--given", "truth", "--objective", "sum", "--beacon-antennas", 3)
    assert "can rise" not in notes
    first = next(iter(json.loads(out)["comparisons"].values()))
    assert (first["version"], first["given"], first["beacon_antennas"]) == (3, "truth", 3)


def test_the_commands_carry_the_new_fields(cli, tmp_path):
    h, g = draw(1, beacon_antennas=2)
    np.savez("links.npz", H=h.numpy(), G=g.numpy())
    system = "--objective", "sum", "--stored-energy", "20", "uJ", "--method", "tdma"
    links = "links.npz", "--variable", "H", "--downlink-variable", "G"
    for name in ("s.mat", "s.csv"):
        assert (
            "Leftover" in cli("solve", *links, *system, "--out", name, "--plot", f"{name}.png")[1]
        )
    expected = wpcn.solve(h, g, replace(SUM, stored_energy=2e-5), "tdma")
    loaded = wpcn.load_solution("s.mat")
    assert (loaded.system.objective, loaded.access) == ("sum", "tdma")
    close(wpcn.verify(loaded, h, g).rate, expected.rate, 1e-9)
    (row,) = csv.DictReader((tmp_path / "s.csv").read_text().splitlines())
    assert (row["version"], row["system_objective"], row["leftover_0"]) == ("3", "sum", "0.0")
    assert cli("generate", "--samples", 3, "--beacon-antennas", 2, *system, "--out", "d")[0] == 0
    dataset = wpcn.LabelledDataset("d")
    labels = dataset.shard(0)
    given = {name: labels[name] for name in ("tau", "beams", "slots")}
    close(
        wpcn.score(labels["h"], labels["g"], dataset.system, **given, access="tdma").rate,
        labels["rate"],
        1e-9,
    )
    assert (
        cli(
            "eval",
            ROOT / "wpcn_torch/recipes/sweep_schemes.yaml",
            "--samples",
            3,
            "--set",
            "sweep.values=[1,2]",
        )[0]
        == 0
    )


def test_figures_are_saved_after_the_temporary_files_have_gone(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    _batch_saving._small_font.cache_clear()
    comparison = wpcn.compare(draw(3, 2, 2)[0], methods=["zf-joint"], timed=False)
    comparison.save(tmp_path / "first")
    (font_folder,) = scratch.iterdir()
    shutil.rmtree(font_folder)
    comparison.save(tmp_path / "second")
    assert b"/FontFile2" in (tmp_path / "second" / "rates.pdf").read_bytes()
