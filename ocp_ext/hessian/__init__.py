"""Hessians of the Lagrangian, exact or learned from first derivatives, for any solver.

`curvature` has the interface and the exact Hessian. `partitioned` assembles a quasi-Newton Hessian
from the blocks of `bfgs` or `secant`, whose sparsity `structure` finds. `differenced` takes one
Hessian by finite differences.
"""
