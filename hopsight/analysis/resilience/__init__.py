"""What a network can survive: wrong sensors, and the loss of any one node or link."""
