"""The caller's functions, made into programs that can be cached."""
