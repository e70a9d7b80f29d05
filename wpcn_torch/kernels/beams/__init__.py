"""Energy beams that meet a demand at least power, by the fast route.

Start at `_newton.py`. `_guess.py` gives it a start, and `_top_up.py` mends the last digits of
given beams.
"""
