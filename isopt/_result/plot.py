"""A figure of a run's history, and of the room that its limits leave."""

from __future__ import annotations

import textwrap
from typing import Any

import cvxpy as cp
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from isopt._result import intervals, limits, names
from isopt._result.history import History
from isopt._result.report import Standing, Standings
from isopt._result.snapshot import Snapshot
from isopt._result.tables import number, shorten
from isopt._types import Array, Index

PANELS = 3  # the most for theta, and for mu; the last one takes all the variables that remain
NAMED = 8  # the most lines of a panel that get a colour and a name; the others are grey
NAMED_ROWS = 16  # with more binding entries than this, whole constraints are named instead
NAME_WIDTH = 28  # characters, beside a panel
TITLE_WIDTH = 18  # and along its height
LIMITS = 4  # the most panels for limits, side by side
LIMIT_WIDTH = 100  # characters, above all of those panels
COLOURS = {"unmet": "#c0392b", "undecided": "#e08e0b", "active": "#35618f", "inactive": "0.55"}
WIDTH, PANEL_HEIGHT = 8.5, 2.0  # inches


class RunFigure(Figure):
    """A figure that a notebook shows once, whether or not it is a cell's value."""

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        # IPython is showing it now, so pyplot must not show it again when the cell ends.
        if self.canvas.required_interactive_framework is None:
            pyplot.close(self)
        return {}


def plot(snapshot: Snapshot, standings: Standings, history: History) -> Figure:
    """Panels over the samples, then a row of panels for the limits or for an estimate."""
    compiled, limited = snapshot.compiled, limits.gather(standings)
    decided = compiled.theta.variables if snapshot.decides else ()
    groups = [*_groups(decided), *_groups(compiled.mu.variables)]
    binding = [(s, activity) for s in standings.all if (activity := _activity(s, history)).any()]
    count = len(groups) + bool(binding)
    heights = [0.8 + PANEL_HEIGHT * count] * bool(count)
    heights += [0.6 + PANEL_HEIGHT] * bool(limited or not groups or not snapshot.decides)
    size = WIDTH, sum(heights)
    figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=RunFigure)
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    if count:
        _draw_history(parts[0], snapshot, history, groups, binding)
    if limited:
        _draw_limits(parts[-1], limited)
    elif len(parts) > bool(count):
        _draw_estimate(parts[-1].subplots(), snapshot)
    return figure


def _draw_history(
    figure: SubFigure,
    snapshot: Snapshot,
    history: History,
    groups: list[tuple[cp.Variable, ...]],
    binding: list[tuple[Standing, Array]],
) -> None:
    """Panels for the variables, for the mus and for the binding entries."""
    panels = figure.subplots(len(groups) + bool(binding), sharex=True, squeeze=False)[:, 0]
    # The start has no place on a logarithmic axis, so it stands just before the first step.
    samples = history.samples.astype(float)
    samples[samples == 0] = samples[1] / 2 if samples.size > 1 else 1
    edges = np.append(samples, 1.05 * samples[-1])
    panels[-1].set(xscale="log", xlabel="samples", xlim=(edges[0], edges[-1]))
    for axes, variables in zip(panels, groups, strict=False):
        _draw_paths(axes, snapshot, history, variables, samples)
    if binding:
        _draw_activity(panels[-1], binding, edges)
    key = Line2D([], [], color="0.2", lw=0.7, alpha=0.4), Line2D([], [], color="0.2", lw=1.6)
    figure.legend(key, ("raw", "averaged"), loc="outside upper center", ncols=2, frameon=False)


def _groups(variables: tuple[cp.Variable, ...]) -> list[tuple[cp.Variable, ...]]:
    alone = [(variable,) for variable in variables[: PANELS - 1]]
    return [*alone, variables[PANELS - 1 :]] if len(variables) >= PANELS else alone


def _draw_paths(
    axes: Axes,
    snapshot: Snapshot,
    history: History,
    variables: tuple[cp.Variable, ...],
    samples: Array,
) -> None:
    raw, averaged = (
        np.hstack([_by_entry(path(variable)) for variable in variables])
        for path in (history.raw, history.averaged)
    )
    entries = [(variable, entry) for variable in variables for entry in range(variable.size)]
    order = _by_prominence(averaged[-1])
    named, rest = np.sort(order[:NAMED]), order[NAMED:]
    key = {}
    for colour, column in zip((0, 1, 2, 3, 4, 5, 6, 9), named, strict=False):  # C7 is grey
        axes.plot(samples, raw[:, column], color=f"C{colour}", lw=0.7, alpha=0.4)
        (line,) = axes.plot(samples, averaged[:, column], color=f"C{colour}", lw=1.6, zorder=3)
        key[line] = names.variable_entry(snapshot, *entries[column])
    if rest.size:
        lines = axes.plot(samples, averaged[:, rest], color="0.75", lw=0.5, zorder=1)
        key[lines[0]] = f"{rest.size:,} more"
    if len(entries) > 1:
        labels = map(_text, key.values())
        style: dict[str, Any] = {"fontsize": "small", "frameon": False, "labelspacing": 0.2}
        axes.legend(key, labels, loc="center left", bbox_to_anchor=(1, 0.5), **style)
    title = textwrap.fill(
        _text(", ".join(variable.name() for variable in variables)),
        TITLE_WIDTH,
        break_long_words=False,
    )
    axes.set_ylabel(title + "\n(sampler)" * snapshot.is_mu(variables[0]))


def _by_prominence(ends: Array) -> Index:
    """The largest first, except that lines which would hide behind an earlier one come last."""
    order = np.argsort(-np.abs(ends), kind="stable")
    levels = np.round(NAMED * ends[order] / (np.ptp(ends) or 1.0))
    hidden = np.ones(ends.size, bool)
    hidden[np.unique(levels, return_index=True)[1]] = False
    return np.concatenate([order[~hidden], order[hidden]])


def _activity(standing: Standing, history: History) -> Array:
    """(entries, steps): whether each binds. Equalities always do, and so are left blank."""
    return _by_entry(history.active(standing.owner)).T * (0.0 if standing.equal else 1.0)


def _draw_activity(axes: Axes, binding: list[tuple[Standing, Array]], edges: Array) -> None:
    """One band for each constraint, with one stripe for each entry that ever binds."""
    stripes = [np.flatnonzero(activity.any(axis=1)) for _, activity in binding]
    name_entries = sum(map(len, stripes)) <= NAMED_ROWS
    ticks: dict[float, str] = {}
    heights, rows, top = [], [], 0.0
    for index, ((standing, activity), entries) in enumerate(zip(binding, stripes, strict=True)):
        height = len(entries) if name_entries else 1
        heights.append(np.linspace(top, top + height, len(entries), endpoint=False))
        rows.append(activity[entries] * (1 + index % 2))
        if name_entries and standing.size > 1:
            for place, entry in enumerate(entries.tolist()):
                name = _text(names.constraint_entry(standing, entry))
                ticks[top + place + 0.5] = f"{_text(standing.label)}: {name}"
        elif index % -(-len(binding) // NAMED_ROWS) == 0:
            ticks[top + height / 2] = _text(standing.label)
        top += height
    shades = ListedColormap(["white", "#35618f", "#7fa6cf"])  # neighbouring constraints differ
    levels = np.append(np.concatenate(heights), top)
    axes.pcolormesh(edges, levels, np.vstack(rows), cmap=shades, vmin=0, vmax=2, rasterized=True)
    axes.set_yticks(list(ticks), list(ticks.values()), fontsize="x-small")
    axes.yaxis.tick_right()
    axes.set(ylim=(top, 0), ylabel="active")


def _draw_limits(figure: SubFigure, limited: list[limits.Shown]) -> None:
    """A panel for each limit, with each entry's slack and its interval in the limit's own units."""
    shown = limits.foremost(limited, LIMITS)
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    for axes, limit in zip(panels, shown, strict=True):
        standing, places = limit.standing, np.arange(limit.standing.size)
        for state, colour in COLOURS.items():
            own = places[(limit.states == state) & np.isfinite(standing.slack)]
            margins = np.where(np.isfinite(limit.margins[own]), limit.margins[own], np.nan)
            size = 5 if standing.size <= NAMED_ROWS else 2
            axes.errorbar(own, standing.slack[own], margins, fmt="o", color=colour, ms=size, lw=1)
        axes.axhline(0, color="0.2", lw=0.7)
        low, high = axes.get_ylim()
        low, high = min(low, -high / 5), max(high + (high - low) / 20, -low / 5)
        axes.axhspan(low, 0, color=COLOURS["unmet"], alpha=0.07, lw=0)  # beyond the limit
        axes.set(xlim=(-1, standing.size), ylim=(low, high))
        width = LIMIT_WIDTH // len(shown)
        title = textwrap.fill(shorten(standing.label, 2 * width - 8), width)
        axes.set_title(_plain(title), fontsize="small")
        dual = limit.dual(limit.binding)
        axes.set_xlabel(limit.state + f"\ndual {dual}" * bool(dual), fontsize="small")
        stride = -(-standing.size * len(shown) // (2 * NAMED_ROWS))
        named = places[::stride].tolist() if standing.size > 1 else []
        axes.set_xticks(named, [_text(names.constraint_entry(standing, e)) for e in named])
        axes.tick_params(labelsize="x-small")
        axes.tick_params("x", labelrotation=90)
        axes.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
        axes.yaxis.get_offset_text().set(fontsize="x-small", ha="right")
    panels[0].set_ylabel(f"slack ({limits.LEVEL:.0%})")
    if hidden := [limit for limit in limited if limit not in shown]:
        figure.supxlabel(limits.remark(hidden), fontsize="small")


def _draw_estimate(axes: Axes, snapshot: Snapshot) -> None:
    """The value and its interval, for a run that moves no variable."""
    value = np.nan if snapshot.objective is None else snapshot.objective
    low, high = intervals.objective_interval(snapshot, limits.LEVEL)
    axes.plot([low, high], [0, 0], "|-", [value], [0], "o", color=COLOURS["active"])
    axes.set(title=number(value, (high - low) / 2), yticks=[])
    axes.set_xlabel(f"estimate and its {limits.LEVEL:.0%} interval")
    axes.ticklabel_format(axis="x", useOffset=False)


def _by_entry(path: np.ndarray) -> np.ndarray:
    return path.reshape(len(path), -1, order="F")


def _text(name: str) -> str:
    return _plain(shorten(name, NAME_WIDTH))


def _plain(text: str) -> str:
    """Text as Matplotlib will print it, not read as mathematics."""
    return text.replace("$", r"\$")
