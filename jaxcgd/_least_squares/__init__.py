"""Fits to data, by the method of Levenberg and Marquardt."""
