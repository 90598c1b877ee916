"""Short names for CVXPY objects, close to what the user typed."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from cvxpy.constraints import Inequality

WIDTH = 80  # of one name, so that a message stays readable
LISTED = 8  # names in one list, likewise

_GROUP = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"  # brackets, up to three deep


def _repeated(match: re.Match[str]) -> str:
    """A scalar that CVXPY repeats stands for itself, in brackets if it is a sum."""
    return f"({match[1]})" if " + " in re.sub(_GROUP, "", match[1]) else match[1]


_TIDY: list[tuple[str, Any]] = [
    (r"\s+", " "),
    (r"\[ ", "["),
    (r" \]", "]"),
    (rf"(?:Promote|broadcast_to)\(((?:[^()]|{_GROUP})*?), \([\d, ]*\)\)", _repeated),
    (rf"-\((\w+{_GROUP})\)", r"-\1"),
    (r"-\((\w+\[[^\[\]]*\])\)", r"-\1"),
    (r" \+ -", " - "),
    (r", None, False\)", ")"),
    (r", (\d), False\)", r", axis=\1)"),
    # Six digits will do, except for a level such as 0.9999999, which they would round to 1.
    (r"(?<![\w.])(?!0\.9999)\d+\.\d{5,}(?![\w.])", lambda match: f"{float(match[0]):g}"),
    (r"\b(Sum|Power|Pnorm|Hstack|Vstack)(Approx)?\(", lambda match: match[1].lower() + "("),
    (r"\bQuadForm\(", "quad_form("),
    (r"(?<![\w.])(\d+)\.0?(?![\w.])", r"\1"),
]


def describe(item: Any, width: int = WIDTH) -> str:
    """One line for an expression or a constraint: its label, if the user gave it one."""
    if label := getattr(item, "label", None):
        return str(label)
    if isinstance(item, Inequality) and item.args[0].is_constant() > item.args[1].is_constant():
        text = f"{item.args[1]} >= {item.args[0]}"  # CVXPY stores `w >= 0` as `0 <= w`
    else:
        text = str(item)
    for pattern, replacement in _TIDY:
        text = re.sub(pattern, replacement, text)
    if len(text) > width:
        text = re.sub(r"\[\[.*?\]\]|\[[^\[\]]{16,}\]", "[...]", text)
    if len(text) > width:
        text = f"{text[: width // 2]} ... {text[-width // 3 :]}"
    return text


def join(names: Iterable[str]) -> str:
    """`a`, `b` and `c`."""
    quoted = [f"`{name}`" for name in names]
    if len(quoted) > LISTED:
        quoted[LISTED:] = [f"{len(quoted) - LISTED} more"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))
