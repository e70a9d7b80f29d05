"""What every figure shares: `_style.py` has the look of each method, `_patterns.py` the beams."""
