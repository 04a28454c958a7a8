"""Collocation and shooting: an optimal-control problem becomes a nonlinear program."""
