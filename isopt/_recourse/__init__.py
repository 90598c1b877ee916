"""Second stages: a linear program for each draw, with its value and its prices."""
