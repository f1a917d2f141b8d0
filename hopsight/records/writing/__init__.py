"""Storing a run as it goes on, in one folder or in a series."""
