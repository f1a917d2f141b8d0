"""What each process is told at its start, and the files that hold it."""
