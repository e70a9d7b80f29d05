"""The predictor under per-antenna limits, beacons and an analog beam."""

import json

import pytest
from helpers import assert_honest, close, draw
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import wpcn_torch as wpcn

LIMITS = [{"transmitter": "per-antenna"}, {"transmitter": "analog"}, {"beacons": 2}]
every_limit = pytest.mark.parametrize("limit", LIMITS, ids=str)


@every_limit
def test_the_pretrained_weights_come_near_the_search(limit):
    h, system = draw(8, 8, 4)[0], wpcn.System(**limit)
    guessed = wpcn.solve(h, None, system, "learned")
    assert_honest(guessed, h)
    searched = wpcn.solve(h, None, system, "local-sdma", tol=1e-4)
    assert (guessed.rate / searched.rate).mean() > 0.99
    assert (guessed.rate <= searched.upper_bound).all()


@every_limit
@pytest.mark.parametrize("size", [(2, 1), (2, 5), (64, 12)])
def test_any_size_and_a_network_that_cannot_be_served(limit, size):
    h = draw(3, *size)[0]
    h[1, :, 0] = 0
    found = wpcn.solve(h, None, wpcn.System(**limit), "learned")
    assert found.status_names() == ["ok", "zero_channel", "ok"]
    assert_honest(found[::2], h[::2])


@every_limit
def test_the_order_of_the_users_changes_nothing(limit):
    h, system = draw(4)[0], wpcn.System(**limit)
    rates = [wpcn.solve(each, None, system, "learned").rate for each in (h, h.flip(-1))]
    close(*rates, 1e-3)


def test_channel_error_is_refused_by_name():
    with pytest.raises(ValueError, match="channel_error"):
        wpcn.solve(draw(1)[0], None, wpcn.System(beacons=2), "learned", channel_error=0.1)


@pytest.mark.parametrize(
    ("network", "transmitter"), [("projecting", "per-antenna"), ("mlp", "analog")]
)
def test_training_under_a_transmitter_shows_the_share_of_the_search(tmp_path, network, transmitter):
    system = wpcn.System(transmitter=transmitter)
    recipe = wpcn.Recipe(
        network=network,
        network_arguments={"users": 2} if network == "mlp" else {"rounds": 2},
        system=system,
        sources=[{"scenario": {"antennas": 3, "users": 2}}],
        steps=3,
        validations=1,
        validation_samples=4,
    )
    h = draw(4, 3, 2)[0]
    assert_honest(wpcn.train(recipe, tmp_path / "run").solve(h, None, system), h)
    assert json.loads((tmp_path / "run/metrics.json").read_text())["shares_of"] == "local-sdma"
    logs = [EventAccumulator(str(p)).Reload() for p in tmp_path.rglob("events.*")]
    assert any("local" in tag for log in logs for tag in log.Tags()["scalars"])
