"""Every choice that depends on the number of real unknowns. Each is the largest size it covers."""

# A small matrix is factored in a loop of our own, and a larger by the library.
OWN_FACTOR = 40
# A sum over the unknowns is a chain of additions.
WRITTEN_OUT = 8
# `auto` takes Newton's method. Beyond, a Hessian costs more than the steps that it saves.
NEWTON = 12
# A descent's probes cost so little that it always measures the units, and checks a stop in place of
# its last iterations. BFGS takes its two products in one kernel.
TINY = 12
# `auto` takes dense BFGS whatever the objective costs: an update is then only a few kernels,
# and plain CG fails on some small ill-conditioned fits.
ALWAYS_DENSE = 100
# A stop is checked against the whole Hessian, and Newton's loop takes over there.
WHOLE_HESSIAN = 100
# So far `auto` takes Newton's method with constraints, if their Jacobian is no larger than this.
WHOLE_JACOBIAN = 10**6
# `auto` takes dense BFGS for a costly objective. Beyond this the matrix leaves the cache, and takes
# longer to learn than a long memory does.
AUTO_DENSE = 1500
# A search never opens with a value alone, which is the paper's QuadStep.
NO_QUAD_STEP = 20
# A pass over a vector costs less than a branch around it.
NO_BRANCHES = 200
# Leaves of this mean size are solved for as one vector: their kernels cost more than the copy.
JOINED_LEAF = 10_000
# The programs of a Python loop run as fast without the compiler's optimisations.
FAST_COMPILE = 40
# Outside jit, Python runs the solve. Beyond, one program needs fewer vectors, and is soon paid for.
HOST_LOOP = 4_000_000
# Outside jit, NumPy runs a fit. Beyond, the device is quicker at its matrices.
NUMPY_FIT = 100
# Dense methods are refused beyond this: their matrix would pass 200 MB.
DENSE = 5000
# global_fit refuses more shared unknowns, whose couplings are kept for every set.
SHARED_UNKNOWNS = 1000
# A fit refuses a Jacobian with more elements: 2 GB in float64.
LARGEST_JACOBIAN = 2**28
