"""A problem with its exact answer, and one solve of it set beside that answer."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import linalg

import isopt

ROUND_OFF = 1e-9  # relative: the accuracy of the quadratures and roots behind the exact answers
SURE = 0.9999  # an "optimal" answer outside its interval of this level is confidently wrong


@dataclass(frozen=True, eq=False)
class Case:
    """A minimisation. A point is `variables` end to end, in the order of `problem.compile()`."""

    cost: cp.Expression
    constraints: list[cp.Constraint]
    variables: list[cp.Variable]
    optimum: np.ndarray
    objective: Callable[[np.ndarray], float]  # exact, at any feasible point
    samples: int = 200_000

    @cached_property
    def problem(self):
        return isopt.Problem(cp.Minimize(self.cost), self.constraints)

    @property
    def value(self):
        return self.objective(self.optimum)

    @cached_property
    def free(self):
        """Which coordinates can move on the face that the optimum lies on."""
        compiled = self.problem.compile()
        rows = compiled.A.toarray()
        face = rows[np.isclose(rows @ self.optimum, compiled.b, rtol=ROUND_OFF, atol=ROUND_OFF)]
        if not len(face):
            return np.ones(self.optimum.size, bool)
        return np.linalg.norm(linalg.null_space(face), axis=1) > ROUND_OFF

    def binding(self):
        """Each inequality on the variables, with the entries that bind at the optimum."""
        ends = np.cumsum([variable.size for variable in self.variables])
        for variable, part in zip(self.variables, np.split(self.optimum, ends[:-1]), strict=True):
            variable.value = part.reshape(variable.shape)
        ours = {variable.id for variable in self.variables}
        return [
            (rule, rule.expr.value > -ROUND_OFF)
            for rule in self.constraints
            if isinstance(rule, cp.constraints.Inequality) and rule.variables()[0].id in ours
        ]


@dataclass(frozen=True, eq=False)
class Trial:
    """One solve. Its arrays hold each free coordinate and then, last, the objective."""

    case: Case
    result: object
    doubts: list[str]
    seconds: float

    @property
    def optimal(self):
        return self.result.status == "optimal"

    @property
    def point(self):
        return np.hstack([self.result[variable] for variable in self.case.variables])

    @property
    def estimate(self):
        return np.append(self.point[self.case.free], self.result.value)

    @property
    def truth(self):
        return np.append(self.case.optimum[self.case.free], self.case.value)

    @property
    def gap(self):
        return self.case.objective(self.point) - self.case.value

    @property
    def bounded(self):
        """Whether the true gap is within the reported one, to the last digits of a float."""
        return self.gap <= self.result.gap + 16 * np.spacing(abs(self.case.value))

    @property
    def rows_right(self):
        binding = self.case.binding()
        return all(np.array_equal(self.result.active(rule), binds) for rule, binds in binding)

    @property
    def wrong(self):
        """Whether anything lies outside the interval that all but surely holds it."""
        return not self.covers(SURE).all()

    def interval(self, level):
        ends = [self.result.interval(variable, level) for variable in self.case.variables]
        coordinates = np.array([np.hstack(end) for end in zip(*ends, strict=True)])
        return np.column_stack([coordinates[:, self.case.free], self.result.interval(level=level)])

    def covers(self, level):
        (low, high), truth = self.interval(level), self.truth
        margin = ROUND_OFF * np.abs(truth)
        return (low - margin <= truth) & (truth <= high + margin)

    def __repr__(self):
        low, high = self.interval(SURE)
        lines = [
            f"{estimate:.8g} in [{a:.8g}, {b:.8g}], truth {truth:.8g}"
            for estimate, a, b, truth in zip(self.estimate, low, high, self.truth, strict=True)
        ]
        return "\n".join([self.result.status, *lines, *self.doubts])


def attempt(case, seed, samples=None):
    """Solve with no start and no tuning, and keep the accuracy warnings instead of showing them."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", isopt.AccuracyWarning)
        result = case.problem.solve(samples=samples or case.samples, seed=seed)
    doubts = [str(warning.message) for warning in caught]
    return Trial(case, result, doubts, time.process_time() - start)
