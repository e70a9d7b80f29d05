"""`compare` with extras, a reference of one's own, and methods that change the channels."""

import json
import pickle
from html import unescape

import pytest
import torch
from helpers import ROOT, close, draw

import wpcn_torch as wpcn

H = draw(6)[0]
GAINS = torch.arange(2.0, 8.0).double()[:, None, None]


def amplified(h, g, system, gain):
    return wpcn.solve(gain * h, None, system), gain * h


def judged(function=amplified, **options):
    return wpcn.compare(
        H, None, wpcn.System(), [], {"mine": function}, extras={"gain": GAINS}, **options
    )


def test_a_method_is_rescored_on_its_channels_and_marked():
    found = judged()
    close(found.reports["mine"].rates, wpcn.solve(GAINS * H).rate, 1e-7)
    for table in (str(found), unescape(found.to_markdown())):
        assert "mine (*)" in table
    assert "mine (*)" in found.to_latex().replace("{*}", "*")
    assert "cannot check" in str(found)


def test_it_may_change_the_downlink_alone():
    found = judged(lambda h, g, system, gain: (wpcn.solve(h, gain * h), h, gain * h))
    close(found.reports["mine"].rates, wpcn.solve(H, GAINS * H).rate, 1e-7)


def test_shares_are_of_the_chosen_reference(tmp_path):
    found = judged(reference="mine")
    share = (wpcn.solve(H).rate / wpcn.solve(GAINS * H).rate).mean()
    close(share, found.reports["optimal"].share_mean, 1e-6)
    found.save(tmp_path / "out")
    now, then = (
        json.loads((folder / "results.json").read_text("utf-8"))
        for folder in (tmp_path / "out", ROOT / "tests/data/version_5")
    )
    assert now["version"] == then["version"] == 5
    assert now.keys() >= then.keys()
    assert now["shares_of"] == then["shares_of"] == "mine"
    assert wpcn.compare(H, methods=[]).to_dict()["version"] < 5


def test_own_channels_are_refused_under_a_channel_error():
    assert "truth is not known" in judged(channel_error=0.1).reports["mine"].skipped


def test_a_method_that_hides_its_channels_is_told_why_it_fails():
    found = judged(lambda h, g, system, gain: wpcn.solve(gain * h))
    assert "mine fails on every sample" in str(found)
    assert "return (solution, h)" in str(found)


def test_bad_extras_and_references_are_named():
    with pytest.raises(ValueError, match=r"extras\['gain'\] has shape"):
        wpcn.compare(H, extras={"gain": GAINS[:2]})
    with pytest.raises(ValueError, match="reference must name"):
        judged(reference="theirs")
    with pytest.raises(TypeError, match="channels must have shape"):
        judged(lambda h, g, system, gain: (wpcn.solve(h), h[..., :2]))


def test_a_sample_that_predicts_phases_is_pointed_to_the_example():
    class Phases(torch.nn.Linear):
        def forward(self, features):
            return self.weight

    with pytest.raises((TypeError, ValueError), match="learned_surface"):
        wpcn.Predictor(Phases(3, 3)).solve(H)


def test_a_comparison_of_the_last_release_opens():
    old = pickle.loads((ROOT / "tests/data/pickles_4/comparison.pickle").read_bytes())
    assert old.to_dict()["version"] <= 4
    assert "(*)" not in old.to_markdown()
