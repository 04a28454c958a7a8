"""Thin wrappers on the solvers that CasADi ships."""
