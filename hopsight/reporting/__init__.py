"""A run or a comparison as plots, and as a page."""
