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
where they belong to the users' energy constraints. docs/architecture.md has the table of symbols.
"""

from . import _source  # noqa: F401  (it must read the files before any of them is imported)
