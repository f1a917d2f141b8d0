"""Starting and watching processes. Each host has one supervisor, which lives only as long as the run."""
