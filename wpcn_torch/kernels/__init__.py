"""The searches, compiled by Numba and written for one sample at a time.

Each folder imports only from those above it, and says where to start reading.

    runtime/    compiles, caches and runs an entry point; the records that kernels work in
    linalg/     linear algebra, in place
    sqp/        the local search of `maximise` and the local methods
    inputs/     one sample's channels, harvesters and energy, as read from a batch
    beams/      minimum-power energy beams, by Newton's method
    interior/   a primal-dual interior-point method, and minimum-power beams by it
    optimal/    the paper's problem: a local ascent, and the proof that it is global
    tdma_noma/  TDMA and NOMA as one concave program, solved by `interior/`
    local/      SDMA's local search over beams, τ and powers, for what `optimal/` does not take

A kernel allocates nothing. It works in records that have room for the largest problem, so every
loop carries its own bounds, and no index is negative. It reads no field that it has not written
for the same sample, and each search ends with a `Stop`. Lagrange multipliers are called `dual`
where they belong to the users' energy constraints.

A job runs on several threads. Each reserves up to 170 MB of address space for a solver, of which
it uses little; under `ulimit -v` there are fewer threads.

These names stand for the symbols of docs/proof.md:

    snr            q          a user's received SNR
    level          u          the common weighted rate per unit of uplink time, in nats
    time_ratio     ω          (1 − τ) / τ
    cost, load     a, aq      the energy that a unit of SNR takes, and that this SNR takes
    circuit        c          circuit energy less stored energy; `net_circuit` is that in joules
    energy         e          what a user must harvest
    demand         d = ψ(e)   what it must receive for that
    full_beam      φ(1)       what it harvests when all the power is aimed at it
    dual, value    λ, λψ′     the multipliers of received power, and of harvested energy
    headroom       1 − λᵀψ(c) the part of the power that circuit energy leaves
    coupling       F          each user's part of another's interference and noise
    slope, excess  m, m − 1   d ln q / d ln u along the balanced SNRs
    penalty        q°/γ°      the loss of SINR to interference
    target_rate    R̄          the rate that the proof rules out
"""

from . import _source  # noqa: F401  (it must read the files before any of them is imported)
