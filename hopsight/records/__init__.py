"""The run folder: written as data arrives, and read back as arrays."""
