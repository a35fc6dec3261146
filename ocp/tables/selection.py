"""Which rows and cells of a table belong to one series."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ocp.errors import InputError, Place, shorten, suggest
from ocp.tables.cells import Cell, folded, is_missing, spelt
from ocp.tables.dates import readings
from ocp.tables.grid import Row, is_datum
from ocp.tables.numbers import is_number
from ocp.tables.settings import Settings
from ocp.tables.table import Table, encoding_advice

_TOTAL = re.compile(r"(grand)?(total|sum|gesamt|mean|average|all$)")


class Pick(NamedTuple):
    """A value's cell, the cell that holds its time, and the group that it is summed with others from."""

    row: Row
    column: int
    time_row: Row
    time_column: int
    group: tuple[str, ...]

    @property
    def cell(self) -> Cell:
        return self.row.at(self.column)

    @property
    def time(self) -> Cell:
        return self.time_row.at(self.time_column)


def _is_one_series(table: Table, settings: Settings) -> bool:
    """Whether the file is already cut down to what `where` would select: none of its columns, and a row a time."""
    if table.wide or any(map(table.matches, settings.where)):
        return False
    time = table.time_column(settings.entry("time_column"))
    times = [row.at(time) for row in table.rows if is_datum(row.at(time))]
    return len(table.columns) == 2 or len(set(times)) == len(times)


def _filtered(table: Table, settings: Settings, notes: list[str]) -> list[Row]:
    if settings.where and _is_one_series(table, settings):
        notes.append(
            f"The file is a single series, without the column {' or '.join(settings.where)}: every row counts."
        )
        return table.rows
    rows = table.rows
    for name, (entry, values) in settings.where.items():
        column = table.find(entry, name)
        present = {folded(row.at(column)): spelt(row.at(column)) for row in rows}
        for value in values:
            if folded(value) not in present:
                raise entry.error(
                    f"no selected row of {table.name} has '{shorten(spelt(value))}' under '{table.title(column)}'",
                    suggest(spelt(value), present.values(), "values") + encoding_advice(spelt(value)),
                )
        wanted = set(map(folded, values))
        rows = [row for row in rows if folded(row.at(column)) in wanted]
    return rows


def _check_widths(table: Table, rows: Iterable[Row]) -> None:
    width = len(table.columns)
    for row in rows if table.delimiter else ():
        if len(row.cells) > width and any(map(is_datum, row.cells[: width + 1])):
            raise InputError(
                f"this row has {len(row.cells)} cells, but the header has {width}",
                f"Put quotes round cells that contain '{table.delimiter}', or set delimiter or header_row.",
                Place(table.name, row.number, text=table.delimiter.join(map(spelt, row.cells))),
            )


def _value_column(table: Table, settings: Settings, labels: set[int], hint: str) -> int:
    entry = settings.entry("column")
    if entry.given:
        return table.find(entry)
    if hint and len(named := [column for column in table.matches(hint) if column not in labels]) == 1:
        return named[0]
    others = [column for column in table.columns if column not in labels]
    numeric = [column for column in others if table.holds_numbers(column)] or others
    # An unnamed column beside named ones is a row counter.
    found = [column for column in numeric if table.header.at(column) != ""] or numeric
    if len(found) != 1:
        titles = shorten(", ".join(map(table.title, found)), 300)
        cause = f"{table.name} has {len(found) or 'no'} columns of values"
        raise entry.error(cause, f"Set column to one of: {titles}." if found else "Check the file.")
    return found[0]


def _without_margins(table: Table, rows: list[Row], time: int, value: int, notes: list[str]) -> list[Row]:
    """Leave out units above the data, and notes and totals below. A bad row between stays, to be reported."""
    timed = [index for index, row in enumerate(rows) if is_datum(row.at(time))] or [0, len(rows)]
    kept = []
    for index, row in enumerate(rows):
        outside = not timed[0] <= index <= timed[-1]
        if outside and any(_TOTAL.match(folded(cell)) for cell in row.cells):
            notes.append(f"Row {row.number} is a total, and was left out.")
        elif not ((outside and not is_number(row.at(value))) or (row.at(time) == "" and is_missing(row.at(value)))):
            kept.append(row)
    return kept


def _wide_rows(table: Table, rows: list[Row], times: list[int], settings: Settings, hint: str) -> list[Row]:
    """The rows with data; `column` names a row here, since rows and columns have changed places."""
    entry = settings.entry("column")
    rows = [row for row in rows if len(row.cells) > times[0]]
    name = entry.text() if entry.given else hint
    named = [row for row in rows if name and folded(name) in map(folded, row.cells[: times[0]])]
    if entry.given and not named:
        known = dict.fromkeys(spelt(cell) for row in rows for cell in row.cells[: times[0]] if not is_datum(cell))
        cause = f"{table.name} has a column for each time, and no row labelled '{shorten(name)}'"
        raise entry.error(cause, suggest(name, filter(None, known), "labels"))
    return named or rows


def _wide_columns(table: Table, settings: Settings) -> list[int]:
    header = table.header
    found = [column for column in table.columns if readings(header.at(column))]
    found = found or [column for column in table.columns if is_number(header.at(column))]
    if not found:
        raise settings.entry("layout").error(f"the header of {table.name} has no times", "Check layout and header_row.")
    return [column for column in range(found[0], found[-1] + 1) if header.at(column) != "" or table.sample(column)]


def select(table: Table, settings: Settings, hint: str, notes: list[str]) -> tuple[list[Pick], list[Cell]]:
    """The cells of one series, and every time in the table, which together settle how times are spelt."""
    _check_widths(table, table.rows)
    rows = _filtered(table, settings, notes)
    summed = [table.find(entry) for entry in settings.sum_over]

    def group(row: Row) -> tuple[str, ...]:
        return tuple(folded(row.at(column)) for column in summed)

    if table.wide:
        times = _wide_columns(table, settings)
        groups = [(row, group(row)) for row in _wide_rows(table, rows, times, settings, hint)]
        picks = [Pick(row, column, table.header, column, key) for row, key in groups for column in times]
        return picks, [table.header.at(column) for column in times]
    time = table.time_column(settings.entry("time_column"))
    labels = {time, *summed, *(column for name in settings.where for column in table.matches(name))}
    value = _value_column(table, settings, labels, hint)
    picks = [Pick(row, value, row, time, group(row)) for row in _without_margins(table, rows, time, value, notes)]
    return picks, list(dict.fromkeys(row.at(time) for row in table.rows))
