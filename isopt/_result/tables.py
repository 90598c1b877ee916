"""Numbers and tables, laid out as text or as HTML."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from html import escape

WIDTH = 100  # the columns of one screen
NARROWEST = 12  # characters that are left to names, however wide the figures
GUTTER = "   "
ERROR_DIGITS = 2  # an error bar is not itself known any better
PLAIN_DIGITS = 6  # for a number that has no error bar
MOST_DIGITS = 10  # an error bar finer than this is round-off


def number(value: float, error: float = math.nan) -> str:
    """A number, down to the second digit of its error bar."""
    value += 0.0  # no negative zero
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.{PLAIN_DIGITS}g}"
    lead = _exponent(max(abs(value), error))
    last = _exponent(error) + 1 - ERROR_DIGITS
    if lead - last >= MOST_DIGITS:
        return f"{value:.{MOST_DIGITS}g}"
    value = round(value, -last) + 0.0
    if -5 < lead < MOST_DIGITS:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{max(_exponent(value) - last, 0)}e}" if value else "0"


def with_error(value: float, error: float) -> str:
    """`value ± error`, or the value alone if the error is unknown or mere round-off."""
    if not abs(value) * 10.0 ** (ERROR_DIGITS - MOST_DIGITS) < error < math.inf:
        return number(value, error)
    return f"{number(value, error)} ± {number(error, error)}"


def rough(value: float) -> str:
    """Two digits of a number whose size is all that matters."""
    rounded = float(f"{value:.{ERROR_DIGITS}g}")
    return f"{rounded:,.0f}" if 10 <= abs(rounded) < 1e9 else f"{rounded:.{ERROR_DIGITS}g}"


def shorten(text: str, width: int) -> str:
    """One line of at most this width. Both ends are kept, since an index comes last."""
    text = " ".join(text.split())
    tail = width // 3
    return text if len(text) <= width else f"{text[: width - tail - 1]}…{text[-tail:]}"


def span(low: str, high: str) -> str:
    return f"all {low}" if low == high else f"{low} to {high}"


def share(wanted: list[int], budget: int) -> list[int]:
    """Split lines evenly, passing on to the others what a modest claimant leaves."""
    granted = [0] * len(wanted)
    for served, index in enumerate(sorted(range(len(wanted)), key=wanted.__getitem__)):
        granted[index] = min(wanted[index], budget // (len(wanted) - served))
        budget -= granted[index]
    return granted


def _exponent(value: float) -> int:
    return int(f"{value:.{ERROR_DIGITS - 1}e}".partition("e")[2])


@dataclass(frozen=True)
class Line:
    """A row of a table. A row with one cell is a remark that spans all the columns."""

    cells: tuple[str, ...]
    indented: bool = False


@dataclass(frozen=True)
class Table:
    header: tuple[str, ...]
    lines: list[Line]

    def text(self) -> str:
        """The first column, which holds names, gives way if the screen is too narrow."""
        lines = [Line(self.header), *self.lines]
        full = [line for line in lines if len(line.cells) > 1]
        widths = [max(len(line.cells[i]) for line in full) for i in range(1, len(self.header))]
        room = WIDTH - sum(widths) - len(GUTTER) * len(widths)
        first = min(
            max(room, NARROWEST), max(len(line.cells[0]) + 2 * line.indented for line in full)
        )
        rows = []
        for line in lines:
            indent = "  " * line.indented
            name = indent + shorten(
                line.cells[0], (first if line.cells[1:] else WIDTH) - len(indent)
            )
            cells = map(str.ljust, (name, *line.cells[1:]), (first, *widths))
            rows.append(GUTTER.join(cells).rstrip())
        return "\n".join(rows)

    def html(self) -> str:
        rows = [_html_row("th", Line(self.header), 1)]
        for line in self.lines:
            rows.append(_html_row("td", line, 1 if line.cells[1:] else len(self.header)))
        return f"<table><thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>"


@dataclass(frozen=True)
class Page:
    """Labelled facts, then tables, then warnings in full."""

    facts: list[tuple[str, str]]
    tables: list[Table]
    warnings: tuple[str, ...]

    def text(self) -> str:
        width = max(len(label) for label, _ in self.facts)
        facts = "\n".join(f"{label:{width}}{GUTTER}{fact}" for label, fact in self.facts)
        parts = [facts, *(table.text() for table in self.tables), "\n".join(wrap(self.warnings))]
        return "\n\n".join(part for part in parts if part)

    def html(self) -> str:
        facts = "<br>".join(f"<strong>{label}</strong> {escape(f)}" for label, f in self.facts)
        tables = "".join(table.html() for table in self.tables)
        warnings = "".join(f"<p><strong>Warning</strong> {escape(w)}</p>" for w in self.warnings)
        # The classes keep a notebook from reading two dollar signs in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{facts}</p>{tables}{warnings}</div>'


def wrap(warnings: tuple[str, ...]) -> list[str]:
    """The lines of text that warnings take."""
    wrapper = textwrap.TextWrapper(WIDTH, "Warning: ", "  ", break_on_hyphens=False)
    return [line for warning in warnings for line in wrapper.wrap(warning)]


def _html_row(tag: str, line: Line, span: int) -> str:
    first = f' colspan="{span}"' * (span > 1) + ' style="text-align:left'
    first += ';padding-left:2em"' if line.indented else '"'
    attributes = [first, *[' style="text-align:left"'] * (len(line.cells) - 1)]
    cells = zip(attributes, line.cells, strict=True)
    return f"<tr>{''.join(f'<{tag}{a}>{escape(cell)}</{tag}>' for a, cell in cells)}</tr>"
