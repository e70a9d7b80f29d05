"""Transmitters, beacons and peak powers, in the model and at every door."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import assert_honest, close, draw

import wpcn_torch as wpcn

H = wpcn.paper_channel()
LIMITS = [
    {"transmitter": "per-antenna"},
    {"transmitter": "analog"},
    {"beacons": 3},
    {"peak_power": "0.1 mW"},
]
every_limit = pytest.mark.parametrize("limit", LIMITS, ids=str)


def per_antenna(solution):
    return solution.beams.abs().square().sum(-1)


def test_score_obeys_each_limit():
    beam = torch.tensor([[3.0], [-2j], [0.1], [0.2j], [0.0], [0.0]], dtype=torch.complex128)

    def scored(**limit):
        return wpcn.score(H, None, wpcn.System(6, **limit), tau=0.5, beams=beam)

    close(per_antenna(scored(transmitter="per-antenna")), [1, 1, 0.01, 0.04, 0, 0], 1e-6)
    close(per_antenna(scored(beacons=3)), [18 / 13, 8 / 13, 0.01, 0.04, 0, 0], 1e-6)
    close(scored(transmitter="analog").beams[:, 0], [1, -1j, 1, 1j, 1, 1], 1e-12)
    free, held = scored(), scored(peak_power=1e-4)
    close(held.powers, free.powers.clamp(max=1e-4), 1e-12)
    close(held.leftover, (free.powers - held.powers) / 2, 1e-12)


@every_limit
def test_verify_reports_a_breach(limit):
    free = wpcn.solve(H)
    assert wpcn.verify(replace(free, system=wpcn.System(**limit)), H).violation > 0.01


@every_limit
@pytest.mark.parametrize("method", [m for m in wpcn.METHODS if not m.startswith("local")])
def test_a_method_honours_a_limit_or_names_the_local_one(method, limit):
    system, (name,) = wpcn.System(**limit), limit
    takers = ("optimal", "tdma", "noma", "zf-joint") if name == "peak_power" else ("learned",)
    if method in takers:
        assert_honest(wpcn.solve(H, None, system, method), H)
        return
    access = method if method in ("tdma", "noma") else "sdma"
    advice = "optimal" if (method, name) == ("alternating", "peak_power") else f"local-{access}"
    with pytest.raises(ValueError, match=f"{name}.*{advice}"):
        wpcn.solve(H, None, system, method)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: wpcn.solve(H, None, wpcn.System(beacons=4), "local-sdma"),
            "does not divide the 6",
        ),
        (
            lambda: wpcn.score(H, None, wpcn.System(transmitter="analog"), tau=0.5, beams=H),
            "one beam",
        ),
        (lambda: wpcn.System(transmitter="hybrid"), "'per-antenna'"),
        (lambda: wpcn.System(beacons=1.5), "whole number"),
        (lambda: wpcn.System(peak_power=-10), "-10dBm"),
        (lambda: wpcn.solve(H, restarts=3), "local-sdma"),
    ],
)
def test_bad_limits_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@every_limit
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_limit_is_stored_in_version_4(tmp_path, limit, suffix):
    saved = wpcn.score(H, None, wpcn.System(**limit), tau=0.5, beams=H[:, :1])
    wpcn.save_solution(saved, tmp_path / f"s{suffix}")
    assert wpcn.load_solution(tmp_path / f"s{suffix}").system == saved.system
    assert suffix == ".mat" or np.load(tmp_path / "s.npz")["version"] == 4
    assert wpcn.System(**saved.system.to_dict()) == wpcn.SolverLayer(saved.system).system


def test_flags_and_data_sets(cli):
    np.save("h.npy", H.numpy())
    flags = ["--beacons", "2", "--peak-power", "-5", "dBm", "--method", "local-tdma"]
    found = json.loads(cli("solve", "h.npy", *flags, "--restarts", 1, "--json")[1])
    assert (found["version"], found["status"], found["system"]["beacons"]) == (4, ["ok"], 2)
    assert found["system"]["peak_power"] == pytest.approx(10**-3.5)
    assert cli("generate", "--samples", 2, "--users", 2, *flags, "--out", "d")[0] == 0
    assert wpcn.LabelledDataset("d").system.beacons == 2
    assert "local-sdma" in cli("solve", "h.npy", "--transmitter", "analog")[2]


def test_a_sweep_from_an_exact_reference_to_a_local_one(cli, tmp_path):
    recipe = "samples: 3\nmethods: [learned]\nsweep: {parameter: beacons, values: [1, 2]}"
    (tmp_path / "sweep.yaml").write_text(recipe)
    code, out, _ = cli("eval", "sweep.yaml", "--users", 2, "--out", "e")
    assert code == 0
    assert re.search("[Pp]ercentages are of.*local", out)
    results = json.loads((tmp_path / "e/results.json").read_text())["comparisons"]
    assert [one.get("shares_of") for one in results.values()] == [None, "local-sdma"]
    assert (tmp_path / "e/beacons_2/rates.png").exists()


def test_compare_gives_each_samples_rate():
    h = draw(5)[0]
    reports = wpcn.compare(h, methods=["tdma"]).reports
    close(reports["tdma"].rates, wpcn.solve(h, method="tdma").rate, 1e-9)
