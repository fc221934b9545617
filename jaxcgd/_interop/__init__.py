"""Front ends for optax and SciPy."""
