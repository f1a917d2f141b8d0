"""The plant process: keep the clock, publish readings, apply the input."""
