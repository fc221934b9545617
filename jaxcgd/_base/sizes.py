"""Every choice that depends on the number of real unknowns. Each is the largest size it covers."""

# One flat vector: fewer kernels are worth more than the copy.
FLATTEN = 12
# `auto` takes a quasi-Newton method: plain CG fails on some small ill-conditioned fits.
AUTO_QUASI_NEWTON = 20
# A probe takes the gradient too, so that one flat loop of evaluations can run the solve.
NO_VALUE_PROBES = 20
# A pass over a vector costs less than a branch around it.
NO_BRANCHES = 200
# Dense BFGS is refused beyond this: its matrix would pass 200 MB.
DENSE = 5000
