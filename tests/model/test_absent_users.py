"""A rate weight of 0: every result is that of the problem without the user."""

import numpy as np
import pytest
import torch
from helpers import ROOT, close, draw

import wpcn_torch as wpcn

H, G = draw(4, 3, 5, distances=1.5)[0], draw(4, 3, 5, distances=1.6)[0].roll(1, 0)
WEIGHTS = torch.tensor(
    [[1, 0, 2, 0, 0], [0, 1, 1, 0, 3], [0, 0, 0, 2, 0], [0, 1, 0, 0, 1.0]]
).double()
CIRCUIT = torch.tensor([1e-7, 2e-7, 3e-7, 0, 1e-7]).double()
PER_USER = ("powers", "budgets", "receivers", "user_rates", "airtime", "leftover", "sinr")


def padded(link):
    """An absent user may have any finite channel: here a zero one, or a copy of another's."""
    link = link.clone()
    link[0, :, 1], link[1, :, 3] = 0, link[1, :, 1]
    return link.requires_grad_()


def assert_is_the_smaller_problem(call, weights=WEIGHTS, **fields):
    """`call(h, g, system, users)` on the padded batch, and on each sample's users alone."""
    h, g = padded(H), padded(G)
    hungry = torch.where(weights > 0, CIRCUIT, 1.0)  # no beam could serve an absent user
    system = wpcn.System(rate_weights=weights, circuit_energy=hungry, **fields)
    found = call(h, g, system, slice(None))
    assert (found.rate > 0).all()
    verdict = wpcn.verify(found, h, g)
    assert verdict.violation.max() < 1e-6
    close(verdict.rate, found.rate, 1e-6)
    gradients = torch.autograd.grad(found.rate.sum(), (h, g)) if found.rate.requires_grad else ()
    for row, users in enumerate(weights > 0):
        links = [link[row][:, users].detach().requires_grad_() for link in (h, g)]
        system = wpcn.System(
            rate_weights=weights[row, users], circuit_energy=CIRCUIT[users], **fields
        )
        alone = call(*links, system, users)
        for name in ("rate", "tau", "covariance"):
            torch.testing.assert_close(
                getattr(found, name)[row], getattr(alone, name), rtol=1e-4, atol=1e-5
            )
        for name in PER_USER:
            value = getattr(found, name)[row]
            assert not value[..., ~users].any()
            torch.testing.assert_close(
                value[..., users], getattr(alone, name), rtol=1e-3, atol=1e-9
            )
        expected = torch.autograd.grad(alone.rate, links) if gradients else ()
        for gradient, smaller in zip(gradients, expected, strict=True):
            assert not gradient[row][:, ~users].any()
            assert (gradient[row][:, users] - smaller).norm() < 1e-3 * smaller.norm()


@pytest.mark.parametrize(
    ("method", "fields"),
    [
        *(
            (method, {})
            for method in ("optimal", "tdma", "noma", "zf-joint", "zf-separate", "learned")
        ),
        *((method, {"objective": "sum"}) for method in ("tdma", "noma", "zf-joint", "local-sdma")),
        ("optimal", {"harvester": "logistic:3.9mW,1500,2.2mW", "peak_power": 1e-4}),
        ("optimal", {"harvester": "piecewise:1uW=0,1mW=0.5mW", "stored_energy": 1e-6}),
    ],
)
def test_every_method(method, fields):
    assert_is_the_smaller_problem(
        lambda h, g, system, _: wpcn.solve(h, g, system, method), **fields
    )


@pytest.mark.parametrize("access", ["sdma", "tdma", "noma"])
@pytest.mark.parametrize("tau", [0.4, None])
def test_the_uplink_layer_and_score(access, tau):
    beams = torch.eye(3, dtype=H.dtype) / 2

    def layer(h, g, system, _):
        return wpcn.UplinkLayer(system, access=access)(h, g, beams=beams, tau=tau)

    def score(h, g, system, users):
        spend = torch.linspace(0.5, 1, 5)[users]
        return wpcn.score(h, g, system, tau=0.4, beams=beams, spend=spend, access=access)

    assert_is_the_smaller_problem(layer)
    assert_is_the_smaller_problem(score)


def test_algorithm_1_takes_weights_of_0_and_1():
    weights = (WEIGHTS > 0).double()
    assert_is_the_smaller_problem(
        lambda h, g, system, _: wpcn.solve(h, g, system, "alternating", 0.5), weights
    )
    assert_is_the_smaller_problem(
        lambda h, g, system, _: wpcn.DownlinkLayer(system)(h, g, receivers=h.detach(), tau=0.5),
        weights,
    )
    with pytest.raises(ValueError, match="rate_weights; use the method 'optimal'"):
        wpcn.solve(H, None, wpcn.System(rate_weights=WEIGHTS), "alternating")


def test_many_schedules_at_once_with_the_covariances_gradient():
    h, schedules = padded(H), WEIGHTS[:, None]
    found = wpcn.solve(h[2:], system=wpcn.System(rate_weights=schedules))
    assert (found.beams.shape, found.covariance.shape) == ((4, 2, 3, 3), (4, 2, 3, 3))
    alone = wpcn.solve(h[3][:, [1, 2, 4]], system=wpcn.System(rate_weights=[1, 1, 3]))
    close(found.rate[1, 1], alone.rate, 1e-6)
    ours, theirs = (
        torch.autograd.grad(S[0, 1].real, h)[0] for S in (found.covariance[1, 1], alone.covariance)
    )
    assert (ours - theirs).norm() < 1e-6 * theirs.norm()


def test_a_sample_with_nobody_is_an_error_and_an_absent_user_must_be_silent():
    for weights in (0, [0, 0], [[1, 0], [0, 0]]):
        with pytest.raises(ValueError, match="at least one user of each sample"):
            wpcn.System(rate_weights=weights)
    everyone = wpcn.solve(H)
    vars(everyone)["system"] = wpcn.System(rate_weights=WEIGHTS)
    assert (wpcn.verify(everyone, H).violation == 1).all()


@pytest.mark.parametrize("options", [{}, {"channel_error": 0.1, "given": "truth"}])
def test_compare_counts_only_those_present(options):
    system = wpcn.System(rate_weights=WEIGHTS)
    mine = {"mine": lambda h, g, system: wpcn.solve(h, g, system, "zf-joint")}
    found = wpcn.compare(padded(H), None, system, predictors=mine, timed=False, **options)
    assert [report.failures for report in found.reports.values()] == [0] * len(found.reports)
    close(found.reports["mine"].rates, found.reports["zf-joint"].rates, 1e-9)
    assert found.to_dict()["version"] == 7


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_stored_solution_has_a_version_that_older_releases_refuse(tmp_path, suffix):
    found = wpcn.solve(H, system=wpcn.System(rate_weights=WEIGHTS))
    wpcn.save_solution(found, tmp_path / f"s{suffix}")
    loaded = wpcn.load_solution(tmp_path / f"s{suffix}")
    assert torch.equal(loaded.sinr, found.sinr)
    close(wpcn.verify(loaded, H).rate, found.rate, 1e-9)
    assert suffix == ".mat" or np.load(tmp_path / "s.npz")["version"] == 7


def test_training_and_data_sets(tmp_path):
    system = wpcn.System(rate_weights=[1, 0, 1, 2], circuit_energy=[2e-5, 1, 2e-5, 2e-5])
    data = wpcn.generate_dataset(tmp_path / "data", wpcn.Scenario(), 8, system)
    assert not wpcn.LabelledDataset(tmp_path / "data").shard(0)["powers"][:, 1].any()
    assert data.system.to_dict() == system.to_dict()
    recipe = wpcn.Recipe(network="steering", system=system, steps=3, validations=1, batch_size=64)
    assert recipe.version == 7
    h = draw(6, distances=1.5)[0]
    predictor = wpcn.train(recipe, tmp_path / "run")
    tau, beams = predictor(h, None, system)
    close(
        wpcn.UplinkLayer(system)(h, beams=beams, tau=tau).rate,
        predictor.solve(h, None, system).rate,
        1e-6,
    )


def test_version_7_opens():
    stored, h = wpcn.load_solution(ROOT / "tests/data/version_7/solution.npz"), wpcn.paper_channel()
    close(wpcn.verify(stored, h).rate, wpcn.solve(h[:, [0, 2, 3]]).rate, 1e-6)
