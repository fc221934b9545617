"""How both engines judge an update of the multipliers."""

FAST_RATE, STUCK_RATE = 0.1, 0.9  # the share of the constraints' error that it leaves
LEAST_STUCK = 3  # updates in vain, before the constraints are suspected of leaving no point
SCALE_MEMORY = 0.3  # the share of an old scale that a new measurement keeps
