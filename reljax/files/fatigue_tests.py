"""Stress, life and run-outs from a table of fatigue tests."""

import re
from pathlib import Path

import numpy as np

from reljax.errors import InputError, shorten
from reljax.files.tables import DataTable

_HEADINGS = {
    "stress": r"stress|amplitude|sigma|σ|spannung|응력|^(δ|delta ?)?s_?(a|r|max)?$",
    "life": r"cycle|life|lastspiel|zyklen|수명|^(log\d* ?)?n_?f?$",
}
_RUNOUT_HEADING = r"run[ _-]?out|censor|suspen|surviv|durchl"
_FAILED_HEADING = r"^(fail(ed|ure)?|broken?|fractured?)\??$"
_YES, _NO = r"1(\.0)?|y(es)?|true|x|ja", r"0(\.0)?|no?|false|-|nein|"
_RUNOUT_WORD, _FAILED_WORD = (
    rf"{_RUNOUT_HEADING}|^ro$|no failure|not failed|unbroken",
    r"^f$|^fail|^broke|^fracture",
)
_SCALES = {"k": 1e3, "kilo": 1e3, "thousand": 1e3, "m": 1e6, "mega": 1e6, "mio": 1e6, "million": 1e6}


def read_tests(
    path: Path, stress: str | None, life: str | None, runout: str | None, decimal: str | None
) -> tuple[np.ndarray, ...]:
    """Stresses, cycles, and whether each test ran out."""
    table = DataTable(path, decimal)
    life_column = _find(table, "life", life, None)
    stress_column = _find(table, "stress", stress, life_column)
    marked = [re.fullmatch(r">=?\s*(.*)|(.*?)\s*\+", str(row.cells[life_column])) for row in table.rows]
    cells = [
        (mark[1] or mark[2]) if mark else row.cells[life_column]
        for mark, row in zip(marked, table.rows, strict=True)
    ]
    cycles = _in_cycles(
        table,
        life_column,
        np.array([table.number(row, life_column, cell) for row, cell in zip(table.rows, cells, strict=True)]),
    )
    stresses = table.numbers(stress_column)
    for name, values in (("life", cycles), ("stress", stresses)):
        for at in np.flatnonzero(values <= 0)[:1]:
            raise InputError(
                f"row {table.rows[at].number}: a {name} of {values[at]:g} is not above zero. Mend or delete the row."
            )
    return (
        stresses,
        cycles,
        np.array(list(map(bool, marked))) | _runouts(table, runout, {stress_column, life_column}),
    )


def _find(table: DataTable, role: str, given: str | None, taken: int | None) -> int:
    if given is not None:
        return table.column(given)
    others = r"ratio|mean|mittel|temp|^r$"
    matches = [
        i
        for i, name in enumerate(table.names)
        if i != taken and re.search(_HEADINGS[role], name.lower()) and not re.search(others, name.lower())
    ]
    if len(matches) != 1:
        which = (
            " and ".join(shorten(table.names[i]) for i in matches) + " could each be"
            if matches
            else "no heading names"
        )
        raise InputError(
            f"{which} the {role}. Give its column with --{role}-column, from: {shorten(', '.join(table.names), 200)}."
        )
    return matches[0]


def _in_cycles(table: DataTable, column: int, values: np.ndarray) -> np.ndarray:
    """A heading may say that lives are in thousands, or are logarithms."""
    heading = f"{table.names[column]} {table.units[column]}".lower()
    if re.search(r"\blog(10)?\b|^log(10)?_?n|\blg\b", heading):
        return 10 ** np.minimum(values, 300)
    if power := re.search(r"(?:10\s*\^?|\b1e)\+?([3-9])\b", heading):
        return values * 10 ** int(power[1])
    if plain := re.search(r"[x×*]\s*(10{3,9})\b", heading):
        return values * int(plain[1])
    word = re.search(r"\b(k|m|kilo|mega)[ -]?cycles|\b(thousand|million|mio)", heading)
    return values * _SCALES[word[1] or word[2]] if word else values


def _runouts(table: DataTable, given: str | None, used: set[int]) -> np.ndarray:
    flags = np.zeros(len(table.rows), bool)
    for column in [table.column(given)] if given else sorted(set(range(len(table.names))) - used):
        heading = table.names[column].lower()
        inverted = bool(re.search(_FAILED_HEADING, heading))
        cells = [str(row.cells[column]).lower() for row in table.rows]
        if not (
            given or inverted or re.search(_RUNOUT_HEADING, heading)
        ):  # a column of remarks may still say so
            if re.search(r"status|event", heading) and table.has_numbers(column):
                raise InputError(
                    f"{shorten(table.names[column])} may mark run-outs or failures. Head it runout or failed."
                )
            flags |= [bool(re.search(_RUNOUT_WORD, cell)) for cell in cells]
            continue
        for i, cell in enumerate(cells):
            if re.search(_RUNOUT_WORD, cell) or re.search(_FAILED_WORD, cell):
                flags[i] |= bool(re.search(_RUNOUT_WORD, cell))
            elif re.fullmatch(_YES, cell) or re.fullmatch(_NO, cell):
                flags[i] |= bool(re.fullmatch(_YES, cell)) != inverted
            else:
                raise InputError(
                    f"row {table.rows[i].number}, {shorten(table.names[column])}: {shorten(cell)} is neither yes nor no."
                )
    return flags
