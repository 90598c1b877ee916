"""A family as a user would write it."""

import cvxpy as cp
import numpy as np

import isopt


class Rate(isopt.Family):
    """Exponential laws of rate mu, for the one of rate 1. Its neutral mu is not the law."""

    def __init__(self, low=0.01, high=None):
        self.mu = cp.Variable(name="rate")
        self.constraints = [self.mu >= low] + ([] if high is None else [self.mu <= high])

    def draw(self, rng, mu, rows):
        return rng.exponential(1 / mu, rows)

    def log_ratio(self, x, mu):
        return (mu - 1) * x - np.log(mu)

    def grad_log_ratio(self, x, mu):
        return x - 1 / mu
