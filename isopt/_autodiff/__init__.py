"""CVXPY expressions as batched NumPy functions, with their gradients."""
