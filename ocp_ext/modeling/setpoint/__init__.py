"""Steady-state set-point problems, with a plant and an imperfect model of it."""
