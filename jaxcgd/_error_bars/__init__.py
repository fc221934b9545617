"""Standard errors, as far as rounding lets them be known."""
