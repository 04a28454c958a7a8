"""Translates `casadi.Opti` problems and `nlpsol` dictionaries to nonlinear programs."""
