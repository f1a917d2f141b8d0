"""The command line: start and watch processes, collect, deploy and report."""
