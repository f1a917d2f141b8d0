"""The agent process: connect, set up, step, recover."""
