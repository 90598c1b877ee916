"""Names for single entries of variables and constraints."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from isopt._model.draws import entry_labels
from isopt._result.report import LimitStanding, Standing
from isopt._result.snapshot import Snapshot


def variable_name(snapshot: Snapshot, variable: cp.Variable) -> str:
    """Its own name, numbered in order of appearance if others share it, as two `tilt.mu` do."""
    name, layouts = variable.name(), (snapshot.compiled.theta, snapshot.compiled.mu)
    namesakes = [v.id for layout in layouts for v in layout.variables if v.name() == name]
    return f"{name}#{namesakes.index(variable.id) + 1}" if len(namesakes) > 1 else name


def variable_entry(snapshot: Snapshot, variable: cp.Variable, entry: int) -> str:
    """`t`, `W[0, 2]`, or `w[Utils]` where the data names its columns."""
    labels = snapshot.compiled.labels.get(variable.id)
    index = f"[{labels[entry]}]" if labels else _index(variable.shape, entry)
    return variable_name(snapshot, variable) + index


def constraint_entry(standing: Standing, entry: int) -> str:
    """The name of the one column or variable entry that it bounds, or else its own index."""
    if isinstance(standing, LimitStanding) and (labels := entry_labels(standing.excess)):
        return f"[{labels[entry]}]"
    layout, columns = standing.layout, standing.columns(entry)
    if columns.size == 1:
        for variable in layout.variables:
            place = layout.columns[variable.id]
            if place.start <= columns[0] < place.stop:
                return variable_entry(standing.snapshot, variable, columns[0] - place.start)
    return _index(standing.shape, entry)


def _index(shape: tuple[int, ...], entry: int) -> str:
    if not shape:
        return ""
    return f"[{', '.join(map(str, np.unravel_index(entry, shape, order='F')))}]"
