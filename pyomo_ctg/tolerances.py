"""Tolerances that several parts share. One that serves a single file stands at the top of it."""

TINY = 1e-300  # in a denominator, so that zero over zero is zero
NEGLIGIBLE = 1e-12  # beside numbers of order one: the rounding of a few thousand operations
SAME_VALUE = 1e-9  # relative: two ways of computing one number agree to this
SOLVER_ACCURACY = 1e-6  # by which a solver's optimum may be off, in units of order one
IN_DOMAIN = 1e-7  # by which a point may pass a feasibility cut, whose slope is of order one
SOLVER_INFINITY = 1e30  # what DAQP takes for no limit
