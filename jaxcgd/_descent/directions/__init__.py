"""Search directions: conjugate gradients, L-BFGS and BFGS."""
