"""The paper's problem, SDMA's least rate: climb to a peak, and prove that it is the highest.

Start at `_optimal.py`, the entry point. `_balance.py` is a second, for the uplink alone.

    the uplink   `_mmse.py`: receivers; `_balanced_curve.py`: the SNRs that give all one level
    energy       `_line.py`: what prices allow; `_best_response.py`: the best level under them
    the climb    `_climb.py` tries `_by_newton.py`, then `_cutting_planes.py` over `_cuts.py`
    peak power   `_cap.py`
    the proof    `_proof.py` rules out a higher rate with the bounds of `_floor.py`
    gradients    `_multipliers.py`
"""
