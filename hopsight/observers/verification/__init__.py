"""The error dynamics of the methods that exchange estimates, worked out before a run."""
