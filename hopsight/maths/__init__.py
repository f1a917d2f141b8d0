"""Numerical building blocks. Nothing here knows of agents or networks."""
