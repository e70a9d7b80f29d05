"""Each kernel, run as plain Python, against NumPy. The solvers' tests cover the compiled ones."""

import itertools

import numpy as np
import pytest
from helpers import draw
from numpy.testing import assert_allclose

import wpcn_torch as wpcn
from wpcn_torch.kernels.inputs import _batch, _harvest, _links
from wpcn_torch.kernels.inputs._search_log import SearchLog, Stop
from wpcn_torch.kernels.interior import _least_power
from wpcn_torch.kernels.linalg import _factorisations, _matrices, _orthogonal
from wpcn_torch.kernels.optimal import _balanced_curve, _mmse
from wpcn_torch.kernels.runtime._records import allocate
from wpcn_torch.kernels.tdma_noma import _capacity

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
        assert getattr(_batch, name) == wpcn.Status[name]


@sizes
def test_the_factorisations(size):
    h, count = unit_channels(size), size[1]
    matrix = h.conj().T @ h + 0.1 * np.eye(count)
    inverse, factor = matrix.copy(), matrix.copy()
    assert _factorisations.invert_hermitian(inverse, count, np.zeros(count, complex))
    assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-12)
    assert _factorisations.cholesky(factor, matrix, count)
    assert_allclose(np.tril(factor), np.linalg.cholesky(matrix), atol=1e-12)
    _factorisations.invert_lower(inverse, factor, count)
    assert_allclose(inverse @ np.tril(factor), np.eye(count), atol=1e-12)
    assert not _factorisations.cholesky(factor, -matrix, count)
    _factorisations.lu_factor(factors := matrix.real.copy(), count)
    _factorisations.lu_solve(solved := np.ones(count), factors, count)
    assert_allclose(matrix.real @ solved, 1)
    _orthogonal.one_sided_jacobi(rows := h.T.copy(), count, size[0])
    assert_allclose(np.linalg.norm(rows, axis=1)[: min(size)], np.linalg.svd(h)[1])
    _links.find_basis(link := link_of(h))
    assert_allclose(link.reduced[:count, : link.rank] @ link.basis[: link.rank, : size[0]], h.T)


def test_the_real_factors_of_newtons_system():
    root = np.random.default_rng(0).normal(size=(5, 8))
    matrix, lower, moved = root @ root.T, np.zeros((5, 5)), np.zeros((5, 5))
    _orthogonal.real_gram_schmidt(lower, root.copy(), 5, 8)
    assert_allclose(lower, np.linalg.cholesky(matrix), atol=1e-12)
    _factorisations.cholesky_solve(solved := np.ones(5), lower, 5)
    assert_allclose(matrix @ solved, 1)
    _matrices.congruence(moved, matrix, 5, lower, 3)
    frame = np.eye(5)
    frame[:3, :3] = lower[:3, :3]
    assert_allclose(moved, frame.T @ matrix @ frame)
    singular = root[:, :2] @ root[:, :2].T
    _factorisations.semidefinite_cholesky(lower, singular, 5)
    assert_allclose(lower @ lower.T, singular, atol=1e-12)


@sizes
def test_balancing_meets_the_weights_at_a_budget(size):
    h, users, curve = unit_channels(size), size[1], record(_balanced_curve.BalancedCurve)
    link_of(h, curve.mmse.link)
    budgets, weights = np.geomspace(3, 50, users), np.linspace(2, 1, users)
    curve.users, curve.mmse.users, curve.weight[:users] = users, users, weights
    assert _balanced_curve.balance(curve, budgets, record(SearchLog)) == Stop.CONVERGED
    snr = curve.mmse.snr[:users]
    levels = np.log1p(mmse_sinr(h, snr)) / weights
    assert_allclose(levels, levels[0], 1e-8)
    assert_allclose((snr / budgets).max(), 1, 1e-8)
    _mmse.receive(curve.mmse)
    assert_allclose(curve.mmse.sinr[:users], mmse_sinr(h, snr))


@sizes
def test_the_least_power_meets_its_dual(size):
    g, users, down = unit_channels(size), size[1], record(_least_power.LeastPowerSearch)
    demand = np.linspace(1, 2, users)
    _least_power.least_power(down, link_of(g), demand, 1e-10, record(SearchLog))
    beams, dual = down.beams.beam[: down.beams.count, : size[0]].T, down.dual[:users]
    power = (demand / (np.abs(g.conj().T @ beams) ** 2).sum(1)).max() * np.linalg.norm(beams) ** 2
    assert dual.min() >= 0
    assert np.linalg.eigvalsh((g * dual) @ g.conj().T)[-1] <= 1 + 1e-12
    assert_allclose(dual @ demand, power, 1e-8)


@sizes
def test_the_worst_set_of_each_size(size):
    h, users, sets = unit_channels(size), size[1], record(_capacity.Subsets)
    snr, weights = np.geomspace(30, 0.5, users), np.linspace(2, 1, users)
    _links.find_basis(link := link_of(h))
    _capacity.worst_subsets(sets, link, snr, weights)

    def level(group):
        total = np.eye(len(h)) + (h * snr)[:, group] @ h[:, group].conj().T
        return np.linalg.slogdet(total)[1] / weights[group].sum()

    for count in range(1, users + 1):
        worst = min(map(list, itertools.combinations(range(users), count)), key=level)
        assert sets.worst[count - 1] == sum(2**k for k in worst)
        assert_allclose(sets.level[count - 1], level(worst))


@pytest.mark.parametrize("kind", [_batch.LOGISTIC, _batch.TABLE])
def test_a_curve_its_inverse_and_the_line_under_that(kind):
    curve, x = record(_harvest.ScaledCurve), np.linspace(0.11, 0.9, 30)
    curve.kind, curve.unit[0], curve.saturation[0], curve.points = kind, 1, 0.5, 4
    curve.steepness[0], curve.rise[0], curve.foot[0] = 10, 4, np.exp(-4)
    curve.inputs[:4], curve.outputs[:4] = (0, 0.1, 0.4, 1), (0, 0, 0.3, 0.5)
    y = np.interp(x, curve.inputs[:4], curve.outputs[:4])
    if kind == _batch.LOGISTIC:
        y = 0.5 * (1 - np.exp(-10 * x)) / (1 + np.exp(4 - 10 * x))
    assert_allclose([_harvest.harvested(curve, 0, one) for one in x], y)
    assert_allclose([_harvest.needed(curve, 0, one)[0] for one in y], x)
    line = np.interp(y, y[[0, -1]], _harvest.line_under(curve, 0, y[0], y[-1]))
    assert (line <= x + 1e-12).all()
    assert line[-1] > line[0]
