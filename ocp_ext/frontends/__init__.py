"""Pyomo, Opti, nlpsol dictionaries and .nl files become nonlinear programs."""
