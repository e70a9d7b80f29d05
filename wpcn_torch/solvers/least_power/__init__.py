"""Minimum-power energy beamforming. `_least_power.py` calls the kernel, and differentiates it."""
