"""What users store: the layouts of states, and how to open them."""
