"""Sizes beyond which a request is refused before it takes any memory."""

MAX_INTERVALS = 1_000_000  # of one mesh, and the steps of a shooting mesh in all
MAX_DEGREE = 200  # of a collocation polynomial
MAX_STEPS = 10_000  # of an integrator, in one interval
MAX_SIZE = 100_000  # entries of one state, control or algebraic variable
MAX_VARIABLES = 10_000_000  # of an NLP, over all its phases
# Entries in the Jacobians of a transcription's points, or in learned Hessian blocks: 1.6 GB.
MAX_ENTRIES = 200_000_000
MAX_DENSE_HESSIAN = 5_000  # variables that are all coupled: 200 MB
