"""The methods. `api/_methods.py` lists them by name.

    alternating/        the paper's Algorithm 1, in torch ops and cvxpylayers
    optimal/            the same optimum by a compiled search, with a proof
    _zero_forcing.py    the paper's two suboptimal designs, and a random beam
    tdma_noma/          the exact optima of TDMA and NOMA
    local/              local searches, for what no exact method covers
    _sample_average.py  a robust design for imperfect CSI
    uplink/             the uplink alone, for a given downlink
    least_power/        the downlink alone: minimum-power energy beams
    common/             the mathematics that they share
    engine/             runs, scores and differentiates any of them

`optimal` and `alternating` check each other, so neither imports the other.
"""
