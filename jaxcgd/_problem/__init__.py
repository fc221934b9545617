"""The problem of one call: its functions, bounds and constraints, checked and put into one form."""
