"""From a problem to its answers: planning, the four tasks, checks and results."""
