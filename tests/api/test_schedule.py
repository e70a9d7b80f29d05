"""`decoding_schedule`, replayed without the package's equations."""

import math

import pytest
import stress
import torch
from helpers import close, draw, seeded

import wpcn_torch as wpcn


def replay(solution, schedule, h):
    """`(..., K)` Each user's throughput."""
    place = schedule.orders.argsort()
    heard = (schedule.receivers.mH @ h[..., None, :, :]).abs().square()
    heard = heard * solution.powers[..., None, None, :]
    is_later = place[..., None, :] > place[..., :, None]
    noise = torch.as_tensor(solution.system.noise, dtype=torch.float64)[..., None, None]
    sinr = heard.diagonal(0, -2, -1) / ((heard * is_later).sum(-1) + noise)
    return solution.airtime * (schedule.shares[..., None] * sinr.log1p()).sum(-2) / math.log(2)


def assert_achieves(solution, h, tol=1e-7):
    schedule, users = wpcn.decoding_schedule(solution, h), h.shape[-1]
    assert (replay(solution, schedule, h) >= solution.user_rates * (1 - tol)).all()
    assert (schedule.orders.sort().values == torch.arange(users)).all()
    assert (schedule.shares >= 0).all()
    close(schedule.shares.sum(-1), 1, 1e-6)
    close(schedule.receivers.norm(dim=-2), 1, 1e-6)
    return schedule


@pytest.mark.parametrize(
    ("antennas", "users", "count"), [(6, 4, 64), (1, 5, 32), (4, 16, 2), (3, 1, 2)]
)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_max_min_rate(antennas, users, count, is_weighted):
    h = draw(count, antennas, users, distance_range=(1, 2))[0]
    weights = torch.linspace(1, 3, users) if is_weighted else None
    schedule = assert_achieves(wpcn.solve(h, None, wpcn.System(rate_weights=weights), "noma"), h)
    assert users == 1 or (schedule.shares[:, 1] > 0).any()


@pytest.mark.parametrize("kind", stress.KINDS)
@pytest.mark.parametrize("count", [100, pytest.param(5000, marks=pytest.mark.slow)])
def test_hard_samples(kind, count):
    h, g, system, _ = stress.hard_samples(seeded(), count, 3, 6, kind, "moderate", True, False)
    assert_achieves(wpcn.solve(h, g, system, "noma"), h)


def test_users_who_are_all_alike():
    h = torch.full((2, 12), 0.03, dtype=torch.complex128)
    assert_achieves(wpcn.solve(h, method="noma"), h)


def test_the_sum_decodes_the_lightest_and_then_the_strongest_first():
    h, weights = draw(5, 4, 20)[0], torch.tensor([2.0] + [1.0] * 19)
    found = wpcn.solve(h, None, wpcn.System(objective="sum", rate_weights=weights), "noma")
    schedule = assert_achieves(found, h)
    assert (schedule.shares[:, 0] == 1).all()
    strength = (found.powers * h.abs().square().sum(-2))[:, 1:]
    assert torch.equal(schedule.orders[:, 0, :-1], strength.argsort(descending=True) + 1)
    close(schedule.receivers[:, 0], found.receivers, 1e-9, 1e-12)


def test_any_noma_solution_will_do(tmp_path):
    h = draw(6, 4, 3)[0].view(2, 3, 4, 3)
    circuits = torch.tensor([[0.0], [1e-7], [1.0]])  # the last cannot be served
    system = wpcn.System(circuit_energy=circuits, transmitter="analog")
    local = wpcn.solve(h, None, system, "local-noma", restarts=1)
    wpcn.save_solution(local, tmp_path / "stored.mat")
    scored = wpcn.score(
        h.requires_grad_(), tau=0.4, beams=1e3 * h, access="noma", spend=[1, 0.5, 1]
    )
    for solution in (local, wpcn.load_solution(tmp_path / "stored.mat"), scored):
        assert_achieves(solution, h)
    assert wpcn.decoding_schedule(local, h).shares[0, 2].tolist() == [1, 0, 0]
    single = h.detach().to(torch.complex64)
    assert_achieves(wpcn.solve(single, method="noma"), single, 1e-4)
    assert wpcn.decoding_schedule(local[:0], h[:0]).orders.shape == (0, 3, 3, 3)


def test_other_schemes_and_other_channels_are_refused():
    h = wpcn.paper_channel()
    with pytest.raises(ValueError, match="got 'tdma'"):
        wpcn.decoding_schedule(wpcn.solve(h, method="tdma"), h)
    for wrong, cause in ((h / 2, "no schedule"), (h[:3], "is for shape")):
        with pytest.raises(ValueError, match=cause):
            wpcn.decoding_schedule(wpcn.solve(h, method="noma"), wrong)


def test_symbol_by_symbol():
    h, generator, symbols = draw(1, 2, 4, distances=1.5)[0][0], seeded(), 200_000
    found = wpcn.solve(h, method="noma")
    schedule, rates = wpcn.decoding_schedule(found, h), torch.zeros(4).double()
    assert schedule.shares[1] > 0.01
    for order, share, receivers in zip(*vars(schedule).values(), strict=True):
        sent, noise = (
            torch.randn(rows, symbols, dtype=h.dtype, generator=generator) for rows in (4, 2)
        )
        paths = h * found.powers.sqrt()
        heard = paths @ sent + 1e-4 * noise
        for k in order:
            estimate = receivers[:, k].conj() @ heard / (receivers[:, k].conj() @ paths[:, k])
            sinr = 1 / (estimate - sent[k]).abs().square().mean()
            rates[k] += share * (1 - found.tau) * (1 + sinr).log2()
            heard = heard - paths[:, k, None] * sent[k]
    assert (rates > 0.99 * found.user_rates).all()


@pytest.mark.parametrize("objective", ["min", "sum"])
def test_absent_users_need_nothing(objective):
    h, weights = draw(16, 2, 5)[0], torch.tensor([[1, 0, 2, 0, 1], [0, 1, 1, 1, 1]]).repeat(8, 1)
    h[::2, :, 1] = 0
    assert_achieves(
        wpcn.solve(h, None, wpcn.System(rate_weights=weights, objective=objective), "noma"), h
    )
