"""Harvesters and rate weights, against answers that were found without the solver."""

import json
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import stress
import torch
from helpers import (
    FIELDS,
    HALF,
    ROOT,
    assert_honest,
    assert_matches_differences,
    close,
    draw,
    free_and_fixed,
    matrix_of,
    python,
    seeded,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

import wpcn_torch as wpcn

pytestmark = pytest.mark.filterwarnings("ignore:this logistic harvester gives out")
CASES = {
    case["name"]: case
    for case in json.loads((ROOT / "tests/data/harvester_and_weight_cases.json").read_text())
}
LOGISTIC = [name for name, case in CASES.items() if "logistic" in name]
KNEE = wpcn.LogisticHarvester("3.9mW", 1500, "2.2mW")
CLIPPED = wpcn.PiecewiseHarvester([2e-5, 1e-3], [0, 4e-4])
H = wpcn.paper_channel()


def problem(name):
    case = CASES[name]
    system = wpcn.System(
        **case["system"], harvester=case["harvester"], rate_weights=case["rate_weights"]
    )
    return matrix_of(case["h"]), matrix_of(case["g"]), system


def test_the_curves_are_their_formulas():
    x = np.array([0, 1e-9, 1e-3, 2.2e-3, 1.0])
    sigmoid, offset = 1 / (1 + np.exp(-1500 * (x - 2.2e-3))), 1 / (1 + math.exp(3.3))
    close(KNEE(x), 3.9e-3 * (sigmoid - offset) / (1 - offset), 1e-9, 1e-18)
    close(CLIPPED(x), np.interp(x, [0, 2e-5, 1e-3], [0, 0, 4e-4]), 1e-15)
    close(wpcn.LinearHarvester([0.2, "40%"])(torch.ones(3, 2)), [0.2, 0.4], 1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: wpcn.System(efficiency=0.5, harvester=KNEE), "not both"),
        (lambda: wpcn.System(harvester=math.sqrt), "must be a LinearHarvester"),
        (lambda: wpcn.System(harvester="logistic:1,2"), "write it like"),
        (lambda: wpcn.System(rate_weights=[1, -1]), "rate_weights must be 0 or more"),
        (lambda: wpcn.LinearHarvester(1.2), "efficiency"),
        (lambda: wpcn.LogisticHarvester(-1, 1, 1), "saturation"),
        (lambda: wpcn.PiecewiseHarvester([2, 1], [0, 1]), "inputs must rise"),
        (lambda: wpcn.PiecewiseHarvester([1, 2], [1, 0.5]), "never fall"),
        (lambda: wpcn.PiecewiseHarvester(torch.ones(1, requires_grad=True), [1]), "no gradient"),
        (lambda: wpcn.solve(H, system=wpcn.System(rate_weights=[1, 2])), "for 4 users"),
        (
            lambda: wpcn.solve(H, None, wpcn.System(harvester=CLIPPED), "alternating"),
            "PiecewiseHarvester",
        ),
        (lambda: wpcn.solve(H, None, wpcn.System(rate_weights=2), "alternating"), "rate_weights"),
        (
            lambda: wpcn.DownlinkLayer(wpcn.System(rate_weights=2))(H, receivers=H, tau=0.5),
            "rate_weights",
        ),
    ],
)
def test_what_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_curve_that_gives_more_than_it_takes_warns():
    with pytest.warns(UserWarning, match="times the power"):
        wpcn.LogisticHarvester("20mW", 6400, "3mW")


@pytest.mark.parametrize("name", CASES)
def test_reference_cases_also_when_stopped_early(name):
    h, g, system = problem(name)
    for tau, expected in ((None, CASES[name]["rate"]), (0.5, CASES[name]["rate_at_tau_0.5"])):
        found = wpcn.solve(h, g, system, tau=tau)
        assert found.status_names() == ["ok" if expected else "energy_shortfall"]
        close(torch.stack([found.rate, found.upper_bound]), expected, 1e-6)
        for solution in (
            found,
            *(wpcn.solve(h, g, system, tau=tau, max_iterations=n) for n in (1, 2)),
        ):
            assert expected * (1 - 1e-8) <= solution.upper_bound < math.inf
            assert_honest(solution, h, g)


@pytest.mark.parametrize("name", LOGISTIC)
def test_alternating_with_a_logistic_harvester(name):
    h, g, system = problem(name)
    for tau, key in ((None, "rate"), (0.5, "rate_at_tau_0.5")):
        found = wpcn.solve(h, g, system, "alternating", tau)
        assert found.ok
        close(found.rate, CASES[name][key], 1e-4)
        assert_honest(found, h, g)
    close(
        wpcn.DownlinkLayer(system)(h, g, receivers=found.receivers, tau=0.5).rate, found.rate, 1e-4
    )


@pytest.mark.parametrize("name", ["several-peaks-0", "everything-0", "clipped-saturated-0"])
def test_the_upper_bound_holds_over_a_dense_sweep(name):
    h, g, system = problem(name)
    sweep = wpcn.solve(h, g, system, tau=torch.linspace(0.02, 0.98, 193, dtype=torch.float64))
    assert sweep.rate.max() <= wpcn.solve(h, g, system).upper_bound


@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_the_gap_closes_to_the_tolerance_asked_for(tol):
    h, _ = draw(30, 4, 3)
    found = wpcn.solve(h, system=wpcn.System(5, harvester=KNEE, rate_weights=[1, 3, 0.5]), tol=tol)
    assert found.ok.all()
    assert (found.upper_bound <= found.rate * (1 + tol)).all()


@pytest.mark.parametrize("kind", sorted(set(stress.HARVESTERS)))
@pytest.mark.parametrize(
    "case",
    [
        (1, 2, "rayleigh", "none", True, False),
        (4, 3, "nearly collinear", "moderate", False, True),
        (5, 4, "line of sight", "none", True, False),
    ],
)
def test_hard_samples(kind, case):
    generator = seeded(1)
    hard = stress.with_harvester(generator, kind, *stress.hard_samples(generator, 20, *case))
    found = wpcn.solve(*hard[:3], tau=hard[3])
    assert not +stress.faults(*hard, found)
    assert (found.ok | (found.upper_bound == 0)).all()


@pytest.mark.slow
def test_the_stress_script():
    words = ["--harvesters", "--samples", 2000, "--batch", 200, "--largest", 8, 5, "--seed", 7]
    assert "proved: " in python(stress.__file__, *words).stdout


@pytest.mark.parametrize("method", [m for m in wpcn.METHODS if m != "alternating"])
def test_no_method_ignores_a_field(method):
    h = draw(5, 1 if method in ("tdma", "noma") else 4, 3, distance_range=(1, 1.5))[0]
    system = wpcn.System(2, harvester=CLIPPED, rate_weights=[1, 2, 0.5], circuit_energy=1e-6)
    found = wpcn.solve(h, system=system, method=method)
    assert found.ok.sum() > 2
    assert_honest(found, h)
    close(found.rate, (found.user_rates / system.rate_weights).amin(-1), 1e-12)
    received = (h.mH @ found.beams).abs().square().sum(-1).numpy()
    earned = found.tau[:, None] * torch.tensor(np.interp(received, [0, 2e-5, 1e-3], [0, 0, 4e-4]))
    close((found.budgets * found.airtime)[found.ok], (earned - 1e-6)[found.ok], 1e-9)
    reference = "optimal" if found.access == "sdma" else "local-noma"
    assert (found.rate <= wpcn.solve(h, None, system, reference).upper_bound).all()


@pytest.mark.parametrize("method", ["zf-separate", "zf-random", "zf-joint", "tdma"])
def test_a_baselines_tau_beats_a_sweep(method):
    h = draw(12, 1 if method == "tdma" else 4, 3, distance_range=(1, 2))[0]
    system = wpcn.System(3, harvester=KNEE, rate_weights=[1, 4, 0.5], circuit_energy=1e-7)
    found = wpcn.solve(h, system=system, method=method)
    for tau in [0.1, 0.4, 0.7, found.tau - 1e-3, found.tau + 1e-4]:
        assert (
            wpcn.solve(h, system=system, method=method, tau=tau).rate <= found.rate * (1 + 1e-7)
        ).all()


def test_weighted_tdma_against_nested_roots():
    h, weights = H[:1, :3], np.array([1, 3, 0.5])
    gain = h[0].abs().square().numpy()
    earned = KNEE(5 * gain).numpy() * gain / 1e-8

    def rate_at(tau):
        def slot(energy, nats):
            return brentq(
                lambda t: t * np.log1p(energy / t) - nats, 1e-30, 1e9, xtol=1e-30, maxiter=999
            )

        most = ((1 - tau) * np.log1p(earned * tau / (1 - tau)) / weights).min()
        return brentq(
            lambda r: sum(map(slot, earned * tau, r * weights)) - 1 + tau,
            most / 99,
            most,
            xtol=1e-30,
        )

    best = -minimize_scalar(
        lambda t: -rate_at(t), bounds=(1e-3, 0.999), options={"xatol": 1e-10}
    ).fun
    found = wpcn.solve(
        h, system=wpcn.System(5, harvester=KNEE, rate_weights=weights), method="tdma"
    )
    close(found.rate, best / math.log(2), 1e-9)


def test_weighted_zf_joint_is_at_the_power_limit_of_plain_cvxpy():
    h, weights = H.numpy(), np.array([1, 2, 0.5, 1])
    found = wpcn.solve(
        h, system=wpcn.System(harvester=CLIPPED, rate_weights=weights), method="zf-joint", tau=0.5
    )
    powers = (
        (2 ** (2 * float(found.rate) * weights) - 1)
        * 1e-8
        * np.diag(np.linalg.inv(h.conj().T @ h)).real
    )
    covariance = cp.Variable((6, 6), hermitian=True)
    needed = 1e3 * np.interp(powers, [0, 4e-4], [2e-5, 1e-3])
    constraints = [covariance >> 0, 1e3 * cp.real(cp.diag(h.conj().T @ covariance @ h)) >= needed]
    least = cp.Problem(cp.Minimize(cp.real(cp.trace(covariance))), constraints).solve(cp.CLARABEL)
    # Either the power is spent, or a harvester is saturated.
    assert max(least, powers.max() / 4e-4) == pytest.approx(1, rel=1e-6)


@given(st.integers(0, 99), st.floats(0.1, 10))
def test_equal_weights_and_a_straight_table_are_the_papers_model(seed, weight):
    h = draw(2, 3, 3, seed)[0]
    system = wpcn.System(harvester=wpcn.PiecewiseHarvester([1], [0.5]), rate_weights=weight)
    close(wpcn.solve(h, system=system).rate * weight, wpcn.solve(h).rate, 1e-6)


def differentiable(name, method="optimal"):
    """A case as a function of all its numbers, and those numbers."""
    h, g, system = problem(name)
    described = system.to_dict()
    curve = described.pop("harvester", {})
    kind = {key: curve.pop(key) for key in ("kind", "inputs") if key in curve}
    numbers = {
        key: torch.tensor(value, dtype=torch.float64) for key, value in (described | curve).items()
    }

    def solve(h, g=None, tau=None, **values):
        harvester = kind | {key: values.pop(key) for key in curve} if kind else None
        return wpcn.solve(h, g, wpcn.System(**values, harvester=harvester), method, tau)

    return solve, {"h": h} | ({} if g is None else {"g": g}) | numbers


@pytest.mark.parametrize(
    "name",
    [
        "logistic-on-the-knee-0",
        "logistic-per-user-0",
        "logistic-circuit-0",
        "logistic-more-users-0",
        "weights-far-apart-0",
        "table-equal-distance-0",
        "clipped-threshold-0",
        "everything-0",
        "several-peaks-0",
    ],
)
@free_and_fixed
def test_gradients_against_differences(name, fixed):
    solve, inputs = differentiable(name)
    assert_matches_differences(solve, inputs | fixed, FIELDS, 1e-4)


@pytest.mark.parametrize("name", ["clipped-saturated-0", "logistic-saturated-0"])
@pytest.mark.filterwarnings("ignore:.*no trustworthy gradient")  # of beams that are not unique
@free_and_fixed
def test_gradients_where_the_beams_do_not_matter(name, fixed):
    solve, inputs = differentiable(name)
    assert_matches_differences(solve, inputs | fixed, ("rate", "tau", "powers", "receivers"), 1e-4)
    h = inputs.pop("h").requires_grad_()
    assert (
        torch.autograd.grad(solve(h, **inputs | fixed).covariance[0, 1].real, h)[0].isfinite().all()
    )


@pytest.mark.parametrize("method", ["zf-joint", "zf-separate", "zf-random", "tdma"])
def test_the_baselines_gradients(method):
    solve, inputs = differentiable("logistic-per-user-0", method)
    inputs["rate_weights"] = torch.tensor([1, 2, 0.7], dtype=torch.float64)
    if method == "tdma":
        inputs |= {link: inputs[link][:1] for link in "hg"}
    assert_matches_differences(solve, inputs, ("rate", "tau", "powers", "user_rates"), 1e-4)


def test_the_uplink_layers_gradients():
    def solve(h, beams, tau, outputs, rate_weights):
        system = wpcn.System(harvester=replace(CLIPPED, outputs=outputs), rate_weights=rate_weights)
        return wpcn.UplinkLayer(system)(h, beams=beams, tau=tau)

    weights = torch.tensor([1, 2, 0.7, 1], dtype=torch.float64)
    inputs = {"h": H, "beams": H[:, 2:], "outputs": CLIPPED.outputs, "rate_weights": weights}
    assert_matches_differences(solve, inputs | HALF, FIELDS, 1e-4)


@pytest.mark.parametrize(
    "name", ["logistic-per-user-0", "logistic-circuit-0", "logistic-saturated-0"]
)
@free_and_fixed
def test_the_gradients_of_alternating(name, fixed):
    def gradients(method):
        """Of each field, in relative changes of all the inputs."""
        solve, inputs = differentiable(name, method)
        leaves = {key: value.clone().requires_grad_() for key, value in (inputs | fixed).items()}
        found = solve(**leaves)
        for output in (found.rate, found.powers.sum()) if fixed else (found.rate,):
            parts = torch.autograd.grad(output, [*leaves.values()], retain_graph=True)
            yield torch.cat(
                [
                    (part * leaf.abs()).flatten()
                    for part, leaf in zip(parts, leaves.values(), strict=True)
                ]
            )

    for ours, theirs in zip(gradients("alternating"), gradients("optimal"), strict=True):
        assert (ours - theirs).norm() <= 1e-3 * theirs.norm()


def test_a_harvesters_parameter_trains_in_a_layer():
    saturation = torch.nn.Parameter(torch.tensor(3.9e-3))
    layer = wpcn.SolverLayer(wpcn.System(harvester=replace(KNEE, saturation=saturation)))
    layer(H).rate.backward()
    assert [name for name, value in layer.named_parameters() if value.grad > 0] == [
        "harvester_saturation"
    ]


POINTS = [[1e-4, 1e-3, 1e-2], [1e-5, 4e-4, 5e-3]]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Pin (dBm),Efficiency (%)\n-10,10\n0,40\n10,50\n", {}),
        ("Rectifier 7\nPin [mW];Pout [µW]\n10;5000\n0,1;10\n1;400\n1;400\n", {}),
        ("# pin_dbm pout_nW\n\N{MINUS SIGN}10 1e4\n0 4e5\n10 5e6\n", {}),
        ("Pin (dBm)  Pout (mW)\n-10 0.01\n0 0.4\n10 5\n", {}),
        ("Pin\tPout\tnote\nuW\tpW\n100\t1e7\tok\n1000\t4e8\tok\n10000\t5e9\thot\n", {}),
        ("-10,10%\n0,40%\n10,50%\n", {"units": ("dBm", "%")}),
        ("0.1,7,1e-4\n0.4,7,1e-3\n0.5,7,1e-2\n", {"units": ("W", "fraction"), "columns": (2, 0)}),
        (
            (
                "frequency_mhz,Pin (dBm),V,eff\n900,0,1,5\n912.5,-10,1,10\n912.50,0,2,40\n"
                "912.5,10,3,50\n"
            ),
            {"where": {"frequency_mhz": 912.5}, "columns": ("pin", "eff"), "units": (None, "%")},
        ),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_measured_curves(tmp_path, text, options, encoding):
    (tmp_path / "lab.csv").write_text(text, encoding)
    found = wpcn.PiecewiseHarvester.from_file(tmp_path / "lab.csv", **options)
    close(torch.stack([found.inputs, found.outputs]), POINTS, 1e-12)


def test_dips_and_negative_noise_are_levelled_and_reported(tmp_path):
    (tmp_path / "lab.csv").write_text("in (mW),out (uW)\n1,-2\n2,100\n3,310\n4,300\n5,400\n")
    with pytest.warns(UserWarning, match="2 of 5 points.*line 4, by 1e-05 W"):
        found = wpcn.PiecewiseHarvester.from_file(tmp_path / "lab.csv")
    close(found.outputs, [0, 1e-4, 3e-4, 3e-4, 4e-4], 1e-12)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Pin,Pout\n1,0.5\n2,1\n", {}, "unit of the input is not in its header"),
        ("eff (%),Pin (dBm)\n50,1\n", {"columns": (0, 1)}, r"efficiency; give columns .* \(1, 0\)"),
        ("Pin (dBm),eff\n1,0.5\n2,0.6\n", {}, "unit of the output"),
        ("Pin (dBm),eff (%)\n1,50\n2,101\n", {}, "line 3: the efficiency is 101"),
        ("Pin (dBm),eff (%)\n1,50\n2,60\n1,51\n", {}, "lines 2 and 4"),
        ("Pin (dBm),eff (%)\n1,50\n2,n/a\n", {}, "line 3, column 2"),
        ("Pin (dBm),eff (%)\n1,50\n", {"units": ("mW", "%")}, "but its header"),
        ("f,Pin (W),eff (%)\n1,1,50\n", {}, "give columns"),
        ("f,Pin (W),eff (%)\n1,1,50\n", {"where": {"f": 2}}, "no row has f = 2; there are 1"),
        ("f,Pin (W),eff (%)\n1,1,50\nl,2,50\n", {"where": {"f": 1}}, "line 3, column 1"),
        ("-10,0.5\n", {"units": ("mW", "%")}, "is it in dBm"),
    ],
)
def test_a_bad_curve_names_its_fault(tmp_path, text, options, message):
    (tmp_path / "lab.csv").write_text(text)
    with pytest.raises(ValueError, match=f"lab.csv: .*{message}"):
        wpcn.PiecewiseHarvester.from_file(tmp_path / "lab.csv", **options)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "harvester", [KNEE, CLIPPED, wpcn.LinearHarvester([0.5, 0.4, 0.3, 0.2]), None]
)
def test_a_saved_solution_carries_both_under_a_new_version(tmp_path, suffix, harvester):
    system = wpcn.System(harvester=harvester, rate_weights=None if harvester else [1, 2, 1, 1])
    saved = wpcn.solve(H, system=system, method="zf-separate")
    wpcn.save_solution(saved, tmp_path / f"s{suffix}")
    loaded = wpcn.load_solution(tmp_path / f"s{suffix}")
    assert loaded.system.to_dict() == system.to_dict() == wpcn.System(**system.to_dict()).to_dict()
    close(wpcn.verify(loaded, H).rate, saved.rate, 1e-12)
    assert suffix == ".mat" or np.load(tmp_path / "s.npz")["version"] == 2


def test_the_commands_carry_both(cli, tmp_path):
    np.save("h.npy", H)
    (tmp_path / "lab.csv").write_text("f,in,out\n1,20,0\n1,1000,400\n2,20,1\n")
    flags = [
        "--harvester",
        "lab.csv",
        "--harvester-units",
        "uW,uW",
        "--harvester-where",
        "f=1",
        "--rate-weights",
        "1,2,1,1",
    ]
    system = wpcn.System(harvester=CLIPPED, rate_weights=[1, 2, 1, 1])
    found = json.loads(cli("solve", "h.npy", *flags, "--json", "--out", "s.csv")[1])
    assert (found["version"], found["rate"]) == (
        2,
        [pytest.approx(float(wpcn.solve(H, system=system).rate))],
    )
    assert "system_rate_weights_1" in (tmp_path / "s.csv").read_text()
    assert cli("generate", "--samples", 40, "--distances", 1.5, *flags, "--out", "d")[0] == 0
    dataset = wpcn.LabelledDataset("d")
    close(dataset[3]["rate"], wpcn.solve(dataset[3]["h"], system=system).rate, 1e-6)
    assert cli("train", "--dataset", "d", "--steps", 1, *flags, "--out", "r")[0] == 0
    assert wpcn.Recipe.load("r/recipe.yaml").version == 2
    sweep = ["--set", "sweep={parameter: power, values: [2W]}", "--methods", "optimal", "--json"]
    (point,) = json.loads(cli("eval", "--channels", "h.npy", *flags, *sweep)[1])[
        "comparisons"
    ].values()
    expected = float(wpcn.solve(H, system=replace(system, power=2)).rate)
    assert (point["version"], point["reports"][0]["rate_mean"]) == (2, pytest.approx(expected))


def test_the_gradient_in_a_measured_curve_over_a_batch():
    h, inputs = draw(3)[0], torch.tensor([1e-5, 1e-4, 1e-2], dtype=torch.float64)

    def log_rates(efficiencies):
        harvester = wpcn.PiecewiseHarvester(inputs, efficiencies * inputs)
        return wpcn.solve(h, None, wpcn.System(harvester=harvester), tol=1e-9).rate.log()

    efficiencies = torch.tensor([0.3, 0.45, 0.4], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(log_rates, efficiencies, eps=1e-4, atol=1e-4, rtol=1e-3)


def test_harvesters_are_equal_by_their_parameters():
    assert wpcn.System(harvester="linear:50%,40%").harvester == wpcn.LinearHarvester([0.5, 0.4])
    assert wpcn.LinearHarvester(0.5) != wpcn.LinearHarvester(0.4)
