"""Turns a Pyomo model into a nonlinear program, and puts the results back into the model.

`discretization` applies a mesh, `translation` and `expressions` write the model into a graph, `nlp`
is the program made from it, and `trajectories` reads its variables as functions of time.
"""
