"""A scenario's recordings and its truth, put on the steps of one clock."""
