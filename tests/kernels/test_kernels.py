"""Each kernel, run as plain Python, against NumPy. The solvers' tests cover the compiled ones."""

import itertools

import numpy as np
import pytest
from helpers import draw
from numpy.testing import assert_allclose

import wpcn_torch as wpcn
from wpcn_torch.kernels import _capacity, _harvest, _least_power, _linalg, _links, _problem, _uplink
from wpcn_torch.kernels._records import allocate

sizes = pytest.mark.parametrize("size", [(1, 1), (6, 4), (3, 5)])


def record(kind):
    return allocate(kind)[0]


def link_of(h, link=None):
    link = record(_links.Link) if link is None else link
    assert _links.read_link(link, h)
    return link


def unit_channels(size):
    h = draw(1, *size, rician_factor=0)[0][0].numpy()
    return h / np.linalg.norm(h, axis=0)


def mmse_sinr(h, snr):
    total = np.eye(len(h)) + (h * snr) @ h.conj().T
    captured = snr * np.einsum("mk,mk->k", h.conj(), np.linalg.solve(total, h)).real
    return captured / (1 - captured)


def test_the_status_codes_are_the_public_ones():
    for name in ("OK", "NOT_CONVERGED", "ZERO_CHANNEL", "ENERGY_SHORTFALL", "SOLVER_FAILED"):
        assert getattr(_problem, name) == wpcn.Status[name]


@sizes
def test_the_factorisations(size):
    h, count = unit_channels(size), size[1]
    matrix = h.conj().T @ h + 0.1 * np.eye(count)
    inverse, factor = matrix.copy(), matrix.copy()
    assert _linalg.invert(inverse, count, np.zeros(count, complex))
    assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-12)
    assert _linalg.cholesky(factor, count)
    assert_allclose(np.tril(factor), np.linalg.cholesky(matrix), atol=1e-12)
    assert not _linalg.cholesky(-matrix, count)
    _linalg.factor_lu(factors := matrix.real.copy(), count)
    _linalg.solve_lu(factors, count, solved := np.ones(count))
    assert_allclose(matrix.real @ solved, 1)
    _linalg.orthogonalise(rows := h.T.copy(), count, size[0])
    assert_allclose(np.linalg.norm(rows, axis=1)[: min(size)], np.linalg.svd(h)[1])
    _links.reduce(link := link_of(h))
    assert_allclose(link.reduced[:count, : link.rank] @ link.basis[: link.rank, : size[0]], h.T)


@sizes
def test_balancing_meets_the_weights_at_a_limit(size):
    h, users, up = unit_channels(size), size[1], record(_uplink.Uplink)
    link_of(h, up.link)
    limits, weights = np.geomspace(3, 50, users), np.linspace(2, 1, users)
    up.users, up.weight[:users] = users, weights
    assert _uplink.balance(up, limits)
    levels = np.log1p(mmse_sinr(h, up.snr[:users])) / weights
    assert_allclose(levels, levels[0], 1e-8)
    assert_allclose((up.snr[:users] / limits).max(), 1, 1e-8)
    _uplink.receive(up)
    assert_allclose(up.sinr[:users], mmse_sinr(h, up.snr[:users]))


@sizes
def test_the_least_power_meets_its_dual(size):
    g, users, down = unit_channels(size), size[1], record(_least_power.Downlink)
    demand = np.linspace(1, 2, users)
    _least_power.least_power(down, link_of(g), demand, 1e-10)
    beams, price = down.beams.beam[: down.beams.count, : size[0]].T, down.price[:users]
    power = (demand / (np.abs(g.conj().T @ beams) ** 2).sum(1)).max() * np.linalg.norm(beams) ** 2
    assert price.min() >= 0
    assert np.linalg.eigvalsh((g * price) @ g.conj().T)[-1] <= 1 + 1e-12
    assert_allclose(price @ demand, power, 1e-8)


@sizes
def test_the_worst_set_of_each_size(size):
    h, users, sets = unit_channels(size), size[1], record(_capacity.Subsets)
    snr, weights = np.geomspace(30, 0.5, users), np.linspace(2, 1, users)
    _links.reduce(link := link_of(h))
    _capacity.worst_subsets(sets, link, snr, weights)

    def level(group):
        total = np.eye(len(h)) + (h * snr)[:, group] @ h[:, group].conj().T
        return np.linalg.slogdet(total)[1] / weights[group].sum()

    for count in range(1, users + 1):
        worst = min(map(list, itertools.combinations(range(users), count)), key=level)
        assert sets.worst[count - 1] == sum(2**k for k in worst)
        assert_allclose(sets.level[count - 1], level(worst))


@pytest.mark.parametrize("kind", [_harvest.LOGISTIC, _harvest.TABLE])
def test_a_curve_its_inverse_and_the_line_under_that(kind):
    curve, x = record(_harvest.Curve), np.linspace(0.11, 0.9, 30)
    curve.kind, curve.unit[0], curve.saturation[0], curve.points = kind, 1, 0.5, 4
    curve.steepness[0], curve.rise[0], curve.foot[0] = 10, 4, np.exp(-4)
    curve.inputs[:4], curve.outputs[:4] = (0, 0.1, 0.4, 1), (0, 0, 0.3, 0.5)
    y = np.interp(x, curve.inputs[:4], curve.outputs[:4])
    if kind == _harvest.LOGISTIC:
        y = 0.5 * (1 - np.exp(-10 * x)) / (1 + np.exp(4 - 10 * x))
    assert_allclose([_harvest.harvested(curve, 0, one) for one in x], y)
    assert_allclose([_harvest.needed(curve, 0, one)[0] for one in y], x)
    line = np.interp(y, y[[0, -1]], _harvest.line_under(curve, 0, y[0], y[-1]))
    assert (line <= x + 1e-12).all()
    assert line[-1] > line[0]
