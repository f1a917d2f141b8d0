"""The HTML pages that hold the figures and the tables."""
