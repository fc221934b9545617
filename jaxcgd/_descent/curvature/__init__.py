"""Probes of the Hessian, which find the variables' units and check a stop.

Their products are differences of gradients. Those need no second derivative, and no further copy
of the objective to compile.
"""
