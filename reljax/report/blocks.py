"""What a result shows, apart from how it is drawn, and its plain-text form."""

import itertools
import math
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_WIDTH = 100
_MOST_RUNS = 300


class Table(NamedTuple):
    """Rows of text cells. With no header, it is a list of labels and values."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()


class Verbatim(str):
    """A line to copy, which must not be wrapped."""


Block = Table | str


def printable(text: str) -> str:
    """Users' text with control characters made visible, so that it cannot drive a terminal."""
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(
        ascii(c)[1:-1]
        if unicodedata.category(c) in hidden or "\u202a" <= c <= "\u202e" or c in "\ufffe\uffff"
        else c
        for c in text
    )


def figure(value: Any, style: str = ".5g") -> str:
    if value is None:
        return "-"
    if np.ndim(value):
        return np.array2string(np.asarray(value), precision=5, threshold=8, max_line_width=10**6)
    return "-" if math.isnan(value) else format(value, style) if value else "0"


def probability(value: Any) -> str:
    if value is not None and np.ndim(value) == 0 and 0.999 < value < 1:
        return f"1 - {1 - value:.3e}"
    return figure(value, ".4e" if np.all(value is not None and value < 0.01) else ".5g")


def span(interval: Any) -> str:
    return "-" if interval is None else " to ".join(map(probability, interval))


def runs_table(columns: Mapping[str, Any]) -> list[Block]:
    rows = [
        [figure(value, ".10g") for value in row]
        for row in itertools.islice(zip(*columns.values(), strict=True), _MOST_RUNS + 1)
    ]
    return [
        Table(rows[:_MOST_RUNS], list(columns)),
        f"These are the first {_MOST_RUNS} rows." * (len(rows) > _MOST_RUNS),
    ]


def _columns(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(c) in "WF" else 0 if unicodedata.combining(c) else 1 for c in text
    )


def _table_lines(table: Table) -> list[str]:
    rows = [
        [printable(cell) for cell in row]
        for row in ([table.header] if table.header else []) + list(table.rows)
    ]
    widths = [max(map(_columns, column)) for column in zip(*rows, strict=True)]
    return [
        "  "
        + "   ".join(
            cell + " " * (width - _columns(cell)) for cell, width in zip(row, widths, strict=True)
        ).rstrip()
        for row in rows
    ]


def as_text(blocks: Iterable[Block]) -> str:
    parts = [
        "\n".join(_table_lines(block))
        if isinstance(block, Table)
        else printable(block)
        if isinstance(block, Verbatim)
        else textwrap.fill(printable(block), _WIDTH)
        for block in blocks
        if not isinstance(block, Table) or block.rows
    ]
    return "\n\n".join(part for part in parts if part)
