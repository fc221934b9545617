"""Equality and inequality constraints, by the method of multipliers around the whole solver."""
