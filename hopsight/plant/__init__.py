"""The plant's side of a step: choose the input, and get the readings."""
