"""Sources whose sensors hand over values when they have them, each with its own time."""
