"""The files with which a cluster runs by itself, and how they are changed while it runs."""
