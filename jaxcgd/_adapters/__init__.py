"""The solver behind the interfaces of optax and SciPy."""
