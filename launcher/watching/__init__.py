"""`status` and `watch`: how a run is doing now, read from its folders."""
