"""Minimum-power energy beams for a demand, by Newton's method on the optimality conditions.

Start at `_newton.py`. `_guess.py` gives it a starting point, and `_top_up.py` corrects the last
digits of given beams.
"""
