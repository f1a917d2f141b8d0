"""Kalman filtering as functions of arrays, with no knowledge of agents or links."""
