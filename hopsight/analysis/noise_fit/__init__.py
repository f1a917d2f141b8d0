"""The Q and R under which a recording is likeliest. `fitting.py` is the way in."""
