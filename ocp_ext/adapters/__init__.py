"""Interfaces that look like other solvers': `casadi.nlpsol`, and their options."""
