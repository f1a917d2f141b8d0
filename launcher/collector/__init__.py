"""The process that stores a run, and decides when it is over."""
