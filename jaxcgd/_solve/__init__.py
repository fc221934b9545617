"""The one iteration, its state, and the loops that feed it."""
