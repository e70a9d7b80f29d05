"""Samples at the edge of what can be served, and searches that are cut short."""

import ast
import json

import pytest
import torch
from helpers import ROOT, assert_honest, close, draw, matrix_of, seeded

import wpcn_torch as wpcn

H = wpcn.paper_channel()


@pytest.mark.parametrize(
    ("method", "rate"), [("optimal", 2.5919), ("tdma", 1.5593), ("noma", 3.5322)]
)
def test_a_battery_serves_a_user_that_no_beam_reaches(method, rate):
    g = H * torch.tensor([0, 1, 1, 1])
    found = wpcn.solve(H, g, wpcn.System(stored_energy=[1e-3, 0, 0, 0]), method)
    assert found.ok
    close(found.rate, rate, 0, 1e-4)
    assert_honest(found, H, g)
    assert wpcn.solve(H, g, method=method).status_names() == ["zero_channel"]


@pytest.mark.parametrize("method", ["tdma", "noma", "zf-joint"])
def test_the_sum_does_without_a_user_that_no_beam_reaches(method):
    g, system = H * torch.tensor([0, 1, 1, 1]), wpcn.System(objective="sum")
    found = wpcn.solve(H, g, system, method)
    assert found.ok
    close(found.rate, wpcn.solve(H, g + 1e-9 * H, system, method).rate, 1e-5)


@pytest.mark.parametrize("method", ["optimal", "zf-joint"])
def test_a_rate_near_underflow_comes_back(method):
    system = wpcn.System(harvester=wpcn.LogisticHarvester("2.5 mW", 1e5, "5 mW"))
    found = wpcn.solve(H / 10, None, system, method)
    assert found.rate < 1e-100
    assert_honest(found, H / 10)


def test_every_loop_of_a_kernel_has_a_cap():
    for path in (ROOT / "wpcn_torch/kernels").rglob("*.py"):
        for function in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(function, ast.FunctionDef) and (
                function.name.endswith("_each")
                or any("kernel" in ast.unparse(each) for each in function.decorator_list)
            ):
                loops = [node for node in ast.walk(function) if isinstance(node, ast.While)]
                assert not loops, f"{path.name}: {function.name}"


@pytest.mark.parametrize("cap", [1, 3])
def test_a_search_that_is_cut_short_keeps_a_valid_upper_bound(cap):
    h = draw(4, 32, 16)[0]
    early, done = wpcn.solve(h, max_iterations=cap), wpcn.solve(h)
    assert_honest(early, h)
    assert (early.upper_bound >= done.rate).all()
    assert (early.rate > 0.5 * done.rate).all()


def test_sample_average_serves_whom_its_start_serves():
    h, system = draw(60)[0], wpcn.System(power="20 dBm", circuit_energy="2 uJ")
    found = wpcn.solve(h, None, system, "sample-average", channel_error="-10 dB")
    assert torch.equal(found.ok, wpcn.solve(h, None, system).ok)


@pytest.mark.parametrize("access", ["sdma", "tdma", "noma"])
@pytest.mark.filterwarnings("ignore:the uplink of .own. was redone")
def test_a_method_is_scored_on_the_beams_that_it_gave(access):
    def thrifty(h, g, system):
        best = wpcn.solve(h, method="optimal" if access == "sdma" else access)
        return wpcn.score(h, tau=best.tau, beams=0.1 * best.beams, access=access)

    h = draw(20)[0]
    found = wpcn.compare(h, methods=[], predictors={"own": thrifty}, channel_error="-60 dB")
    given = thrifty(h, None, None)
    # With a hundredth of the power, those beams are at the limit. They act like one antenna.
    g = (h.mH @ given.beams).norm(dim=-1)[:, None] * 10
    method = "optimal" if access == "sdma" else access
    expected = wpcn.solve(h, g, wpcn.System(power=0.01), method, given.tau).rate.mean()
    assert found.reports["own"].rate_mean == pytest.approx(float(expected), rel=5e-3)


def test_an_interior_point_that_rounding_makes_infeasible_proves_nothing():
    case = json.loads((ROOT / "tests/data/saturated_case.json").read_text())
    h, g = matrix_of(case["h"]), matrix_of(case["g"])
    nearby = g * (1 + 1e-12 * torch.randn(40, *g.shape, dtype=torch.float64, generator=seeded()))
    found = wpcn.solve(h, nearby, wpcn.System(**case["system"]), tol=1e-8)
    reached = wpcn.solve(h, g, found.system, tau=0.0556)
    assert (found.upper_bound >= reached.rate).all()
    assert (found.rate >= reached.rate * (1 - 1e-6)).all()


def test_the_proof_returns_to_its_maximum_though_one_user_never_left_it():
    case = json.loads((ROOT / "tests/data/collinear_case.json").read_text())
    powers = case["system"]["power"] * (1 + 1e-13 * torch.arange(300, dtype=torch.float64))
    found = wpcn.solve(
        matrix_of(case["h"]), None, wpcn.System(**case["system"] | {"power": powers})
    )
    assert found.ok.all()
    close(found.rate, 0.626076803, 1e-6)
