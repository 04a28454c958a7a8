"""Finds the element functions in an expression graph."""
