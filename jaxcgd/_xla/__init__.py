"""Ways around the compiler, each with its reason."""
