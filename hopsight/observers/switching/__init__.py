"""Methods for a network whose links follow a schedule."""
