"""Results made from outcomes that are written by hand, so that every figure in them is known."""

import numpy as np

from isopt._compiler.model import Model
from isopt._inference.outcome import Errors, Outcome, Rows
from isopt._inference.trace import Entry, Position, Trace
from isopt._result.result import Result
from isopt._result.snapshot import Snapshot, parameter_values


class Script:
    """Compiles a model, and reports on whatever outcome a test dictates."""

    def __init__(self, objective, constraints=()):
        self.objective = objective
        self.compiled = Model(objective, constraints).compile()
        self.theta, self.mu = self.compiled.theta.polyhedron, self.compiled.mu.polyhedron

    def rows(self, owner):
        origins = [*self.compiled.theta.origins, *self.compiled.mu.origins]
        return np.concatenate([origin.rows for origin in origins if origin.owner is owner])

    def errors(self, replicates=1, freedom=np.inf, **given):
        shapes = {
            "point": (replicates, self.theta.size),
            "multipliers": (replicates, self.theta.b.size),
            "terms": (replicates, len(self.compiled.expectations)),
            "objective": (replicates,),
            "flat": (0, self.theta.size),
        }
        fields = {name: np.array(given.get(name, np.zeros(s)), float) for name, s in shapes.items()}
        return Errors(freedom, **fields)

    def result(self, point, *, mu=None, path=(), rows=None, stopped=False, **fields):
        """`path` lists earlier points, 100 samples apart; `rows` overrides fields of `Rows`."""
        point = np.array(point, float)
        mu = np.zeros(self.mu.size) if mu is None else np.array(mu, float)
        points = np.array([*path, point], float)
        trace = None
        for step, raw in enumerate(points):
            theta = Position(raw, points[: step + 1].mean(axis=0), self.theta.tight(raw))
            entry = Entry(100 * step, theta, Position(mu, mu, self.mu.tight(mu)))
            trace = Trace.of(entry) if trace is None else trace.add(entry)
        defaults = {
            "theta_rows": Rows(**(_rows(self.theta, point, 0.0) | (rows or {}))),
            "mu_rows": Rows(**_rows(self.mu, mu, np.nan)),
            "terms": np.zeros(len(self.compiled.expectations)),
            "errors": self.errors(),
            "gap": 0.0,
            "samples": trace.latest.samples,
        }
        outcome = Outcome(point=point, mu=mu, trace=trace, **(defaults | fields))
        parameters = parameter_values(self.objective, self.compiled)
        return Result(Snapshot(self.compiled, outcome, parameters), stopped)


def _rows(polyhedron, point, multiplier):
    count = polyhedron.b.size
    return {
        "active": polyhedron.tight(point),
        "undecided": np.zeros(count, bool),
        "multipliers": np.full(count, multiplier),
    }
