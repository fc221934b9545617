"""The solver as a method of SciPy."""
