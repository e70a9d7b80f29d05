"""The paper's problem, SDMA's max-min rate: find a local maximum, and prove that it is global.

Start at `_optimal.py`, the entry point. `_balance.py` is a second, for the uplink alone.
docs/proof.md has the mathematics and the notation.

    the data        `_sample.py`; `_local_maximum.py`: a search's state and its result
    the uplink      `_mmse.py`: receivers; `_balanced_curve.py`: SINR balancing
    energy          `_energy_line.py`: what given multipliers allow;
                    `_best_response.py`: the best level under them
    the ascent      `_ascent.py` starts at `_initial_point.py`, and tries `_newton.py`,
                    then `_cutting_planes.py` over `_cuts.py`
    peak power      `_peak_power.py`
    the proof       `_proof.py` rules out a higher rate, with `_load_bounds.py`
    gradients       `_multipliers.py`
"""
