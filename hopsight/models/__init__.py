"""The plant's model, its sensors, and their readings."""
