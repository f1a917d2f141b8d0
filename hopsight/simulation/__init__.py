"""A whole cluster in one process: one recorded run, or many for a comparison."""
