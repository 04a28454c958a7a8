"""Translates Pyomo models, pyomo.dae's too, to nonlinear programs."""
