"""Reads AMPL `.nl` files as nonlinear programs."""
