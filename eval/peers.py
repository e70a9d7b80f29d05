"""What we are timed against. None uses anything of wpcn_torch."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.optimize import minimize_scalar


def real_embedding(matrix):
    """The real symmetric matrices with the same eigenvalues, twice over, as Hermitian ones."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def reduced_outer_products(g):
    """`(..., K, n, n)` g_k g_kᴴ for unit channels, in a basis of n = min(M, K) vectors."""
    reduced = np.linalg.qr(g / np.linalg.norm(g, axis=-2, keepdims=True), mode="r")
    return np.einsum("...ik,...jk->...kij", reduced, reduced.conj())


def packed_outer_products(g):
    """The value of `covariance`'s parameter."""
    outer = reduced_outer_products(g).reshape(g.shape[-1], -1)
    return outer.real + outer.imag


def covariance(antennas, users, power):
    """A parameter for the channels, what users receive over them, and the constraints on S."""
    size = min(antennas, users)
    # S = A + iB as the one real matrix A + B: CVXPY is slower with complex variables.
    packed, outer = cp.Variable((size, size)), cp.Parameter((users, size * size))
    real, imag = (packed + packed.T) / 2, (packed - packed.T) / 2
    constraints = [cp.bmat([[real, -imag], [imag, real]]) >> 0, cp.trace(packed) <= power]
    return outer, outer @ cp.vec(packed, order="C"), constraints


def full_snr(h, g, snr):
    """`(K,)` What the whole beam gives each user, where `snr` is εP/σ²."""
    return snr * np.sum(np.abs(g) ** 2, 0) * np.sum(np.abs(h) ** 2, 0)


class TdmaProgram:
    """One cone program over τS and the slots, compiled once."""

    def __init__(self, antennas, users, objective):
        slots = cp.Variable(users)
        self.outer, energy, constraints = covariance(antennas, users, 1 - cp.sum(slots))
        rates = -cp.rel_entr(slots, slots + energy)
        goal = cp.sum(rates) if objective == "sum" else cp.min(rates)
        self.problem = cp.Problem(cp.Maximize(goal), constraints)

    def rate(self, h, g, snr):
        self.outer.value = full_snr(h, g, snr)[:, None] * packed_outer_products(g)
        return self.problem.solve(solver=cp.CLARABEL) / np.log(2)


def tdma_sum_with_floors(h, snr, floor):
    """The best sum at which every user still gets `floor`, for reciprocal channels."""
    slots = cp.Variable(h.shape[1])
    outer, energy, constraints = covariance(*h.shape, 1 - cp.sum(slots))
    outer.value = full_snr(h, h, snr)[:, None] * packed_outer_products(h)
    rates = -cp.rel_entr(slots, slots + energy) / np.log(2)
    return cp.Problem(cp.Maximize(cp.sum(rates)), [*constraints, rates >= floor]).solve(cp.CLARABEL)


def tdma_with_batteries(blocks, harvest, noise, capacity):
    """The best mean of the least rates over `blocks` `(T, M, K)`, where `harvest` is εP."""
    users, battery, least, constraints = blocks.shape[-1], 0, [], []
    for h in blocks:  # energies are in units of the capacity
        slots, kept, gain = cp.Variable(users), cp.Variable(users), np.sum(np.abs(h) ** 2, 0)
        outer, energy, downlink = covariance(*h.shape, 1 - cp.sum(slots))
        outer.value = (harvest / capacity * gain)[:, None] * packed_outer_products(h)
        spent = battery + energy - kept
        least.append(
            cp.min(-cp.rel_entr(slots, slots + cp.multiply(capacity * gain / noise, spent)))
        )
        battery, constraints = kept, [*constraints, *downlink, spent >= 0, kept >= 0, kept <= 1]
    goal = cp.Maximize(sum(least) / len(blocks))
    return cp.Problem(goal, constraints).solve(cp.CLARABEL, ignore_dpp=True) / np.log(2)


class PhaseRelaxation:
    """The usual way to phases v: relax v vᴴ to any V ⪰ 0 with a unit diagonal, and draw from it.

    It maximises the least |q_kᴴ v|². It is compiled once, and SCS solves it: Clarabel is slower.
    """

    def __init__(self, size, users):
        self.packed, self.outer = cp.Variable((size, size)), cp.Parameter((users, size * size))
        real, imag = (self.packed + self.packed.T) / 2, (self.packed - self.packed.T) / 2
        constraints = [cp.bmat([[real, -imag], [imag, real]]) >> 0, cp.diag(self.packed) == 1]
        least = cp.min(self.outer @ cp.vec(self.packed, order="C"))
        self.problem = cp.Problem(cp.Maximize(least), constraints)

    def candidates(self, q, draws, generator):
        """`(draws, size)` Gaussian randomisation for `q` `(size, K)`, at modulus 1."""
        q = q / np.linalg.norm(q, axis=0).min() / np.sqrt(len(q))
        outer = np.einsum("ik,jk->kij", q, q.conj()).reshape(q.shape[1], -1)
        self.outer.value = outer.real + outer.imag
        self.problem.solve(solver=cp.SCS)
        packed = self.packed.value
        values, vectors = np.linalg.eigh((packed + packed.T) / 2 + 0.5j * (packed - packed.T))
        noise = generator.normal(size=(draws, len(q), 2)) @ [1, 1j]
        return np.exp(1j * np.angle((noise * np.sqrt(values.clip(0))) @ vectors.T))


class NomaProgram:
    """A cone program for each τ, compiled once, under Brent's search."""

    def __init__(self, antennas, users, objective):
        self.outer, harvest, constraints = covariance(antennas, users, 1)
        size, share = 2 * min(antennas, users), cp.Variable(users)
        self.heard = [cp.Parameter((size, size), symmetric=True) for _ in range(users)]

        def capacity(group):
            return cp.log_det(np.eye(size) + sum(share[k] * self.heard[k] for k in group)) / 2

        groups = [group for n in range(users) for group in combinations(range(users), n + 1)]
        least = cp.min(cp.hstack([capacity(group) / len(group) for group in groups]))
        goal = capacity(groups[-1]) if objective == "sum" else least
        self.problem = cp.Problem(cp.Maximize(goal), [*constraints, share <= harvest])

    def rate(self, h, g, snr):
        self.outer.value = packed_outer_products(g)
        heard = full_snr(h, g, snr)[:, None, None] * real_embedding(reduced_outer_products(h))

        def loss(tau):
            for parameter, matrix in zip(self.heard, heard, strict=True):
                parameter.value = tau / (1 - tau) * (matrix + matrix.T) / 2
            return -(1 - tau) * self.problem.solve(solver=cp.CLARABEL) / np.log(2)

        return best_over_tau(loss)


def best_over_tau(loss):
    bounds = (1e-3, 1 - 1e-3)
    return -minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-3}).fun


class PapersWay:
    """Algorithm 1 in plain CVXPY with Clarabel: scaled, reduced by QR, and compiled once."""

    def __init__(self, antennas, users):
        self.outer, self.harvest, constraints = covariance(antennas, users, 1)
        log_power, log_radius = cp.Variable(users), cp.Variable()
        self.log_terms = cp.Parameter((users, users))
        constraints.append(log_power <= cp.log(self.harvest))
        for user, others in enumerate(1 - np.eye(users)):
            disturbance = cp.log_sum_exp(self.log_terms[user] + cp.multiply(others, log_power))
            constraints.append(disturbance - log_radius <= log_power[user])
        self.problem = cp.Problem(cp.Minimize(log_radius), constraints)

    @staticmethod
    def uplink(h, budgets):
        """The balanced SINR, and X with y on its diagonal. The noise is 1."""
        powers, best, users = budgets, 0.0, len(budgets)
        for _ in range(100):
            receivers = np.linalg.solve(np.eye(len(h)) + (h * powers) @ h.conj().T, h)
            heard = np.abs(receivers.conj().T @ h) ** 2
            x = heard / np.diag(heard)[:, None] - np.eye(users)
            y = np.sum(np.abs(receivers) ** 2, 0) / np.diag(heard)
            top = np.column_stack([x, y])
            values, vectors = np.linalg.eig(
                [np.vstack([top, top[k] / budgets[k]]) for k in range(users)]
            )
            user, index = np.unravel_index(values.real.argmax(), values.shape)
            powers = np.abs(vectors[user, :-1, index] / vectors[user, -1, index])
            previous, best = best, 1 / values[user, index].real
            if best < previous * (1 + 1e-9):
                break
        return best, x + np.diag(y)

    def rate_at(self, h, harvest, tau):
        """The max-min rate at `tau` and the harvests that give it, starting from `harvest`.

        Each power is a share of its user's best possible budget, and `h` is scaled to match.
        """
        scaled = h * np.sqrt(tau / (1 - tau))
        sinr, terms = self.uplink(scaled, harvest)
        for _ in range(30):
            self.log_terms.value = np.log(np.maximum(terms, 1e-14 * terms.max()))
            self.problem.solve(solver=cp.CLARABEL)
            previous, harvest = sinr, self.harvest.value
            sinr, terms = self.uplink(scaled, harvest)
            if sinr < previous * (1 + 1e-6):
                break
        return (1 - tau) * np.log2(1 + max(sinr, previous)), harvest

    def rate(self, h, g, snr):
        """The rate at the τ that Brent's method finds, where `snr` is εP/σ²."""
        gain = np.sum(np.abs(g) ** 2, 0)
        self.outer.value = packed_outer_products(g)
        beam = np.linalg.eigh((g / (gain * np.sum(np.abs(h) ** 2, 0))) @ g.conj().T)[1][:, -1]
        harvest = np.abs(beam.conj() @ g) ** 2 / gain

        def loss(tau):
            nonlocal harvest  # each τ starts from the beams of the last
            rate, harvest = self.rate_at(h * np.sqrt(snr * gain), harvest, tau)
            return -rate

        return best_over_tau(loss)


class MoreauSdp:
    """One energy SDP per sample, max λ·d with Σ λ_k g_k g_kᴴ ⪯ I, in Moreau's batched solver."""

    def __init__(self, g, demand):
        """`demand` `(B, K)` is for unit channels. Setting up is not part of the time."""
        import moreau

        count, users = demand.shape
        embedded = real_embedding(reduced_outer_products(g))
        size = embedded.shape[-1]
        columns, rows = np.tril_indices(size)
        weights = np.where(rows == columns, 1, np.sqrt(2))
        cone_rows = (embedded[..., rows, columns] * weights).transpose(0, 2, 1)
        pattern = scipy.sparse.csr_array(np.vstack([np.eye(users), np.ones(cone_rows.shape[1:])]))
        self.values = np.hstack([-np.ones((count, users)), cone_rows.reshape(count, -1)])
        self.bounds = np.tile(np.concatenate([np.zeros(users), rows == columns]), (count, 1))
        self.demand = demand
        self.solver = moreau.CompiledSolver(
            users,
            pattern.shape[0],
            np.zeros(users + 1, dtype=int),
            np.zeros(0, dtype=int),
            pattern.indptr,
            pattern.indices,
            cones=moreau.Cones(num_nonneg_cones=users, psd_dims=[size]),
            settings=moreau.Settings(batch_size=count, device="cpu", verbose=False),
        )

    def least_power(self):
        """`(B,)` The least tr S that meets the demand."""
        self.solver.setup(np.zeros((len(self.demand), 0)), self.values)
        return np.sum(self.solver.solve(-self.demand, self.bounds).x * self.demand, -1)


def uav_on_its_path(gains, snr):
    """The best least mean rate over slots with these `gains` `(T, K)`, with batteries that start
    empty. A user who spends what a gain of 1 gives, over a gain of 1, has that `snr`.
    """
    slots, spent = (cp.Variable(gains.shape, nonneg=True) for _ in range(2))
    charging = 1 - cp.sum(slots, 1, keepdims=True)
    nats = cp.sum(-cp.rel_entr(slots, slots + cp.multiply(snr * gains, spent)), 0) / len(gains)
    batteries = cp.cumsum(cp.multiply(charging, gains) - spent, 0)
    problem = cp.Problem(cp.Maximize(cp.min(nats)), [charging >= 0, batteries >= 0])
    return problem.solve(cp.CLARABEL) / np.log(2)
