"""Pyomo's two solver interfaces, for `ocp_ext.pyomo` to register.

`legacy` is the interface of `pyomo.environ.SolverFactory`, and `contrib` that of
`pyomo.contrib.solver`. Both read their `options`, make a `run`, and write a `log`. `registration`
puts them into Pyomo's factories, under our name or IPOPT's.
"""
