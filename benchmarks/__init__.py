"""Benchmarks against other minimisers. Run ``python -m benchmarks --help``."""
