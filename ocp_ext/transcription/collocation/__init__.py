"""Direct collocation: Radau, Gauss and Lobatto."""
