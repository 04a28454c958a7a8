"""Sizes beyond which a request is refused before it takes any memory."""

MAX_INTERVALS = 1_000_000
MAX_DEGREE = 200
MAX_STEPS = 10_000  # of an integrator, in one interval
MAX_SIZE = 100_000  # entries of one state, control or algebraic variable
MAX_VARIABLES = 10_000_000
# Entries in the Jacobians of a transcription's points, or in learned Hessian blocks.
MAX_ENTRIES = 200_000_000
MAX_DENSE_HESSIAN = 5_000  # variables
