"""Deciding whether a compiled solve can be used again.

Each call has JAX trace the caller's functions, and JAX evaluates those traces. A compiled solve
is used again only for traces with the same fingerprint, and takes their data as arguments.
"""
