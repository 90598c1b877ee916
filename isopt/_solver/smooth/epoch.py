"""Joint dual averaging (Nesterov, 2009) on theta and mu, in the metrics that were learned.

An epoch restarts the iteration, and records each net's gradient. Nets are independent, so the
records give both the answer and its error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from isopt._evaluation.moments import Moments, Summary
from isopt._evaluation.oracle import Key
from isopt._evaluation.run import Run
from isopt._evaluation.tails import normalised
from isopt._sampling.adaptation.importance import Importance
from isopt._sampling.adaptation.natural_gradient import Score
from isopt._sampling.noise import Net
from isopt._solver.dual_averaging import Iterate
from isopt._solver.incumbent import Incumbent
from isopt._solver.smooth import edges
from isopt._types import Array, Mask

STEP, DECAY = 0.5, 0.55  # stable in a metric that is four times too soft; the paper's decay
BOLD = 0.85  # over the step's age: the start's error then leaves the average at once
NETS = 2  # in a step: their difference is sampling noise alone
OVERSHOOT = 8.0  # a slope that comes back this many times as steep contradicts the metric
RETREATS = 4  # in an epoch, each of which stiffens the metric by `STIFFENING`
STIFFENING = 4.0
EARLY = 4  # steps within which a retreat wastes little
TRANSIENT = 10.0  # times the later decrements: with a Hessian good to a fifth, such a step harms
LEAST_KEPT = 6  # steps behind the error bars
LOOKS = (0, 1, 3)  # steps before which the nets are lined up again, as the point still moves


@dataclass(frozen=True, eq=False)
class Record:
    """One step's measurements, with a leading axis over its nets."""

    point: Array
    gradients: Array  # (nets, entries, sampled columns)
    values: Array  # (nets, entries)
    # What those two would gain with no smoothing, and with the wider band. Values come first.
    changes: Array | None = None  # (2, nets, entries, 1 + sampled columns)

    @classmethod
    def of(cls, point: Array, rows: int, found: list[list[Summary]]) -> Record:
        """From each stream's summary on each net of so many rows."""
        gradients = np.array([np.vstack([s.gradients for s in net]) for net in found]) / rows
        values = np.array([np.hstack([s.values for s in net]) for net in found]) / rows
        if not np.ndim(found[0][0].smoothings):
            return cls(point, gradients, values)
        used, wide = np.stack([np.hstack([s.smoothings for s in net]) for net in found], 1) / rows
        changes = np.array([-used, wide - used])
        return cls(point, gradients + used[..., 1:], values + used[..., 0], changes)


@dataclass(frozen=True, eq=False)
class Kesten:
    """Kesten's rule: steps shrink only as they turn back, so a stiff metric does not stall them."""

    age: int = 1  # stands for the step's number in its size
    move: Array | None = None  # the last

    def aged(self, gradient: Array) -> int:
        return self.age + (self.move is not None and bool(gradient @ self.move > 0))


@dataclass(frozen=True, eq=False)
class Epoch:
    rows: int  # in a net
    steps: int  # planned
    bold: bool  # the metric has been measured, so the first steps may be nearly Newton's
    importance: Importance
    theta: Iterate
    mu: Iterate
    mu_total: Array  # of mu's iterates
    mu_gradient: Array  # and of their gradients
    records: tuple[Record, ...] = ()
    actives: tuple[Mask, ...] = ()  # the rows that were active at each
    decrements: tuple[float, ...] = ()  # and its squared Newton decrement
    sizes: tuple[Moments, ...] = ()  # for each stream
    value_sizes: tuple[Moments, ...] = ()
    slope: float = 0.0  # along the last move, where it began
    retreats: int = 0
    pace: Kesten = Kesten()
    bands: Array | None = None  # of each entry; None until a look at the edges has found a use

    @classmethod
    def begin(cls, run: Run, incumbent: Incumbent, rows: int, steps: int) -> Epoch:
        theta = Iterate.at(incumbent.point, incumbent.active)
        mu = Iterate.at(incumbent.mu, run.program.mu.tight(incumbent.mu))
        zero = np.zeros_like(incumbent.mu)
        bold = incumbent.epoch is not None
        return cls(rows, steps, bold, incumbent.importance, theta, mu, zero, zero)

    @property
    def spent(self) -> int:
        return NETS * self.rows * len(self.records)

    @cached_property
    def burn_in(self) -> int:
        """The first steps, which were so far out that the Hessian's error would swamp the nets'."""
        count = len(self.records)
        most = max(min(count // 2, count - LEAST_KEPT), 0)
        usual = np.mean(self.decrements[most:] or 0.0)
        return next((k for k in range(most) if self.decrements[k] <= TRANSIENT * usual), most)

    @property
    def kept(self) -> tuple[Record, ...]:
        return self.records[self.burn_in :]

    @property
    def held(self) -> Mask:
        """The rows that every kept iterate has had active."""
        return np.logical_and.reduce(self.actives[self.burn_in :] or [self.theta.active])

    @property
    def average(self) -> Array:
        points = np.array([record.point for record in self.kept] or [self.theta.point])
        return points[0] + np.mean(points - points[0], axis=0)  # exact where none has moved

    @property
    def mu_average(self) -> Array:
        return self.mu_total / len(self.records) if self.records else self.mu.point

    @property
    def behind(self) -> tuple[Moments, ...]:
        """The sizes of what the answer rests on."""
        return self.value_sizes if self.importance.fixed else self.sizes

    @property
    def size(self) -> float:
        """The mean size in the importance of a draw's gradient."""
        return sum(sizes.first / sizes.rows for sizes in self.sizes)

    @property
    def value_size(self) -> float:
        """The mean size of a draw's value."""
        return sum(sizes.first / sizes.rows for sizes in self.value_sizes)

    @property
    def noise(self) -> float:
        """The squared size in the importance of one independent draw's gradient error."""
        return sum(sizes.variance() for sizes in self.sizes)


def gradient_of(run: Run, record: Record) -> Array:
    """The objective's."""
    program = run.program
    total = program.exact.gradient(record.point).copy()
    gradients = normalised(program, record.values, record.gradients)[1]
    total[: program.sampled] += program.weights @ gradients.mean(axis=0)
    return total


def with_edges(run: Run, incumbent: Incumbent, epoch: Epoch, key: Key) -> tuple[Incumbent, Epoch]:
    """With samplers and bands for the epoch's present point, if it is time for another look."""
    count = len(epoch.records)
    if count not in LOOKS or (count and epoch.bands is None):
        return incumbent, epoch
    spare = NETS * epoch.rows * (1 if count else epoch.steps / 2)  # the first look gains most
    found = edges.measure(run, replace(incumbent, point=epoch.theta.point), epoch.rows, spare, key)
    if found is None:
        return incumbent, epoch
    bands = epoch.bands if count else found[1]
    return replace(incumbent, samplers=found[0]), replace(epoch, bands=bands)


def step(run: Run, incumbent: Incumbent, epoch: Epoch, key: Key) -> tuple[Incumbent, Epoch]:
    """One step of theta and of mu. The incumbent's metric stiffens if the last was taken back."""
    theta, metric = epoch.theta, incumbent.metric
    nets = [Net((*key, index), epoch.rows) for index in range(NETS)]
    program = run.program
    if epoch.bands is not None and epoch.bands.any():
        program = replace(program, bands=epoch.bands)
    found = run.evaluator.summaries(
        program, theta.point, incumbent.samplers, epoch.mu.point, epoch.importance, nets
    )
    record = Record.of(theta.point, epoch.rows, found)
    gradient = gradient_of(run, record)
    if _contradicted(epoch, gradient, incumbent):
        first = epoch.records[0]
        back = replace(incumbent, point=first.point, active=run.program.theta.tight(first.point))
        stiffer = back.stiffened(STIFFENING)
        again = Epoch.begin(run, stiffer, epoch.rows, epoch.steps)
        return stiffer, replace(again, bold=False, retreats=epoch.retreats + 1)

    streams = [sum(nets[1:], nets[0]) for nets in zip(*found, strict=True)]
    epoch = replace(
        epoch,
        records=(*epoch.records, record),
        actives=(*epoch.actives, theta.active),
        sizes=_added(epoch.sizes, [summary.sizes for summary in streams]),
        value_sizes=_added(epoch.value_sizes, [summary.value_sizes for summary in streams]),
        mu_total=epoch.mu_total + epoch.mu.point,
    )
    count = len(epoch.records)
    age = epoch.pace.aged(gradient)
    size = max(STEP / age**DECAY, epoch.bold * BOLD / age)
    decrement = max(float(gradient @ run.theta.face(theta.active, metric).solve(gradient)), 0.0)
    moved = theta.advance(size * gradient, run.theta, metric)
    epoch = replace(
        epoch,
        theta=moved,
        pace=Kesten(age, moved.point - theta.point),
        decrements=(*epoch.decrements, decrement),
        slope=float(gradient @ (moved.point - theta.point)),
    )
    scores = [summary.score for net in found for summary in net if summary.score is not None]
    if scores:
        epoch = _stepped_mu(run, incumbent, epoch, scores)
        incumbent = replace(incumbent, mu=epoch.mu.point, mu_gradient=epoch.mu_gradient / count)
    return replace(incumbent, point=moved.point, active=moved.active), epoch


def _stepped_mu(run: Run, incumbent: Incumbent, epoch: Epoch, scores: list[Score]) -> Epoch:
    """The epoch after one step of mu."""
    damped = np.sum([score.damped(incumbent.mu_metric, run.mu) for score in scores], axis=0) / NETS
    size = STEP / len(epoch.records) ** DECAY
    moved = epoch.mu.advance(size * damped, run.mu, incumbent.mu_metric)
    return replace(
        epoch,
        mu=moved,
        mu_gradient=epoch.mu_gradient + sum(score.gradient for score in scores) / NETS,
    )


def _contradicted(epoch: Epoch, gradient: Array, incumbent: Incumbent) -> bool:
    """Whether the last move went far past the minimum along it."""
    if not 0 < len(epoch.records) <= EARLY or epoch.retreats >= RETREATS or epoch.slope >= 0:
        return False
    move = epoch.theta.point - epoch.records[-1].point
    noise = np.sqrt(move @ (incumbent.metric @ move) * epoch.noise / epoch.rows)
    return bool(gradient @ move > OVERSHOOT * (noise - epoch.slope))


def _added(old: tuple[Moments, ...], new: list[Moments]) -> tuple[Moments, ...]:
    return tuple(a + b for a, b in zip(old, new, strict=True)) if old else tuple(new)
