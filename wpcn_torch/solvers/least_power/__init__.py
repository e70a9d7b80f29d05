"""One link alone: `_balancing.py`, the uplink, and `_energy_beams.py`, the downlink."""
