"""Differentiating through a solution."""
