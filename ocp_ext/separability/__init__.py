"""Finds the elements of a model from the structure of its expressions.

A function is partially separable if it is a sum of terms that each hold few variables. Its Hessian
is then a sum of small blocks, which can be evaluated or learned one by one. There are four steps:

1. A front end writes the objective and the constraints into a scalar `graph`.
2. `terms` splits each of them into a constant, a linear part and a sum of nonlinear terms.
3. `blocks` groups the terms that share variables.
4. `elements` turns all the blocks of one shape into one function, evaluated at many points.

Throughout, "functions" are the objective and then the constraints, so that function 0 is f.
"""
