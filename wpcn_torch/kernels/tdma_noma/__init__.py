"""TDMA and NOMA."""
