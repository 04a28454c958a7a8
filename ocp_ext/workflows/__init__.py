"""Tasks that take many solves: comparisons, sweeps, mesh refinement and gradient flows."""
