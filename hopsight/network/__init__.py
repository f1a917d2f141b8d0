"""The graph of agents, what they say to each other, and the faults of their links."""
