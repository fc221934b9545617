"""Pytree algebra, dtypes, statuses and checks on input."""
