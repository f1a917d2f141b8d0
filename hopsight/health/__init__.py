"""Notices and their kinds, the alarm, and a sensor's health."""
