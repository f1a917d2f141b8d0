"""What can be said of a scenario before it runs: whether it works, how well, and what would help."""
