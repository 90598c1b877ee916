"""From CVXPY objects to the arrays that the solver sees."""
