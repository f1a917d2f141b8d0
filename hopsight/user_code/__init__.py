"""Users' Python: running a file of theirs, and writing out a class so that it can be sent."""
