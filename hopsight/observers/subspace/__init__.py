"""Methods that split the state space by the hop from which each part is seen."""
