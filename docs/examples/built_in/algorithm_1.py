r"""
Algorithm 1 in plain PyTorch
============================

*How does the paper's algorithm look with nothing else around it?*

This is Algorithm 1 of Liu, Zhang and Chua, *Multi-Antenna Wireless Powered Communication with
Energy Beamforming*, for a batch at a fixed :math:`\tau`. It has the paper's symbols and equation
numbers, and its own ``CvxpyLayer``. Copy it to change the algorithm itself.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import torch
from cvxpylayers.torch import CvxpyLayer

import wpcn_torch as wpcn  # for the channels and the check alone

SAMPLES, M, K, TAU = 8, 6, 4, 0.5
P_SUM, EFFICIENCY, NOISE = 1.0, 0.5, 1e-8  # the power and the noise are in watts


def downlink_layer():
    """Problem (19). A layer's variables are real, so S = A + iB is packed as A + B."""
    S, q, theta = cp.Variable((M, M)), cp.Variable(K), cp.Variable()
    X, y = cp.Parameter((K, K), nonneg=True), cp.Parameter(K, nonneg=True)
    G = cp.Parameter((K, M * M))  # row k is g_k g_kᴴ, packed like S
    A, B = (S + S.T) / 2, (S - S.T) / 2
    constraints = [cp.bmat([[A, -B], [B, A]]) >> 0, cp.trace(S) <= 1]
    constraints += [X @ cp.exp(q - theta) + y * cp.exp(-theta) <= G @ cp.vec(S, order="C")]
    constraints += [
        X[k] @ cp.exp(q - q[k] - theta) + y[k] * cp.exp(-q[k] - theta) <= 1 for k in range(K)
    ]
    problem = cp.Problem(cp.Minimize(theta), constraints)
    return CvxpyLayer(problem, [X, y, G], [S], solver="DIFFCP")


def spectral_radius(H, W, budgets):
    """Theorem 1. Return max_k ρ(A_k), the powers p that reach it, and X and y."""
    heard = (W.mH @ H).abs().square()
    own = heard.diagonal(dim1=-2, dim2=-1)
    X, y = heard / own[..., None] * (1 - torch.eye(K)), W.abs().square().sum(-2) / own
    top = torch.cat([X, y[..., None]], -1)
    A = torch.stack([torch.cat([top, (top / budgets[..., None])[:, [k]]], 1) for k in range(K)], 1)
    A = A[torch.arange(len(H)), torch.linalg.eigvals(A).real.amax(-1).argmax(-1)]  # (14), at k*
    values, vectors = torch.linalg.eig(A.detach())
    p = vectors[torch.arange(len(H)), :, values.real.argmax(-1)].abs()  # the Perron vector
    return torch.linalg.eigvals(A).real.amax(-1), p[:, :K] / p[:, K:], X, y


def uplink(H, budgets, rounds=10):
    """Problem (18): alternate the MMSE receivers and the powers of Theorem 1."""
    p = budgets
    for _ in range(rounds):  # the best W is stationary, so it needs no gradient
        W = torch.linalg.solve(torch.eye(M) + (H * p[:, None]) @ H.mH, H).detach()
        rho, p, X, y = spectral_radius(H, W, budgets)
    # In units of these powers and this ρ, the unknowns of (19) are near 1, as its solver needs.
    unit = (rho[:, None] * p).detach()
    return rho, p, X * p[:, None] / unit[..., None], y / unit


def algorithm_1(h, g, tau, epsilon=1e-6):
    """Return the max-min rate after each iteration, for channels h and g of shape (B, M, K)."""
    # Units: the noise and P_sum are 1, and so is a user's budget (4) if it has the whole beam.
    gain = g.norm(dim=-2, keepdim=True)
    H, g = h * gain * (EFFICIENCY * P_SUM * tau / (1 - tau) / NOISE) ** 0.5, g / gain
    G = torch.einsum("bik,bjk->bkij", g, g.conj()).flatten(-2)
    G, layer = G.real + G.imag, downlink_layer()
    rho, p, X, y = uplink(H, torch.full((len(h), K), 1 / M).double())  # a) start from S = I / M
    history = [rho]
    while len(history) == 1 or (history[-2] - rho > epsilon * rho).any():  # b) until c)
        (S,) = layer(X, y, G / p[..., None], solver_args={"eps": 1e-8, "mode": "lsmr"})  # b2)
        rho, p, X, y = uplink(H, (G @ S.flatten(1)[..., None])[..., 0])  # b3) and b4)
        history.append(rho)
    return (1 - tau) * torch.log2(1 + 1 / torch.stack(history))  # (15) and (8)


h, _ = wpcn.Scenario(antennas=M, users=K).draw(SAMPLES, torch.Generator().manual_seed(0))
rates = algorithm_1(h.requires_grad_(), h, TAU)
rates[-1].sum().backward()  # h.grad is now the gradient of the rates
optimum = wpcn.solve(h.detach(), method="alternating", tau=TAU).rate
print(f"It is within {(rates[-1] / optimum - 1).abs().max():.0e} of the library's rates.")

# %%
# **What you may claim.** On ordinary channels this is the optimum at the given τ. It lacks what
# ``method="alternating"`` adds: the search over τ, circuit energy and logistic harvesters, scaling
# for extreme SNRs, a smaller program when M > K, retries when the cone solver stalls, a status for
# each sample, and speed. It checks neither the cone solver's answers nor its gradients.

plt.rc("font", size=8)
figure, panel = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
panel.plot(rates.detach() / optimum, marker="o", markersize=3)
panel.set(xlabel="Iteration", ylabel="Rate over the optimum", xticks=range(len(rates)))
plt.show()
