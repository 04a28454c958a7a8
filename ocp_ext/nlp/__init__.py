"""The nonlinear program, its elements, scaling, black boxes and counted evaluation."""
