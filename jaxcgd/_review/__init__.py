"""A second opinion on each default stop, as a loop around any inner loop."""
