"""A reader for each section of a scenario."""
