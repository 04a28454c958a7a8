"""Scale factors, with which a solver sees numbers of order one."""
