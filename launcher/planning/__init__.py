"""From a scenario to each process's address, port and config."""
