"""Finds the header among the rows, tells long from wide, and looks up columns by name."""

import re
from dataclasses import dataclass
from itertools import islice, pairwise

from ocp.errors import InputError, Place, shorten, suggest
from ocp.files.entries import Entry
from ocp.tables.cells import Cell, folded_name, is_missing, spelt
from ocp.tables.dates import readings
from ocp.tables.grid import SAMPLE_ROWS, Grid, Row, is_datum
from ocp.tables.numbers import is_number
from ocp.tables.settings import Settings

DAY_NAMES = ("date", "dates", "data", "datum", "fecha", "day", "days", "jour", "giorno", "dia", "tag")
_TIME_NAMES = (*DAY_NAMES, "t", "time", "times", "week", "month", "year")


def bare_name(cell: Cell) -> str:
    """A header without its unit, as `time` for `Time (days)`."""
    return folded_name(re.sub(r"[(\[].*", "", spelt(cell)))


@dataclass(frozen=True)
class Table:
    """A long table has a row for each time; a wide one has a column for each."""

    name: str
    header: Row
    rows: list[Row]
    wide: bool
    delimiter: str

    @property
    def columns(self) -> range:
        return range(len(self.header.cells))

    def title(self, column: int) -> str:
        return spelt(self.header.at(column)) or str(column + 1)

    def error(self, row: Row, column: int, cause: str, fix: str) -> InputError:
        where = f"column '{shorten(self.title(column), 60)}'"
        if self.delimiter:
            return InputError(cause, fix, Place(self.name, row.number, where))
        return InputError(cause, fix, Place(self.name, entry=f"row {row.number}, {where}"))

    def matches(self, name: Cell) -> list[int]:
        """The columns of this name; the closest spelling wins."""
        for form in (spelt, folded_name, bare_name):
            wanted = folded_name(name) if form is bare_name else form(name)
            if found := [column for column in self.columns if form(self.header.at(column)) == wanted]:
                return found
        return []

    def find(self, entry: Entry, name: str | None = None) -> int:
        """The column that `entry` gives by name, or by its position counted from 1."""
        if name is None and not isinstance(entry.value, str):
            return entry.integer(least=1, most=len(self.columns)) - 1
        name = entry.text() if name is None else name
        found = self.matches(name)
        if len(found) > 1:
            cause = f"{self.name} has {len(found)} columns called '{shorten(name)}'"
            raise entry.error(cause, f"Rename one, or give its position, such as {found[0] + 1}.")
        if not found:
            titles = [self.title(column) for column in self.columns if not readings(self.header.at(column))]
            fix = suggest(name, titles, "columns") + encoding_advice(name)
            raise entry.error(f"{self.name} has no column '{shorten(name)}'", fix)
        return found[0]

    def sample(self, column: int) -> list[Cell]:
        """Some filled cells, from all along a column."""
        cells = [cell for row in self.rows if not is_missing(cell := row.at(column))]
        return cells[:: len(cells) // SAMPLE_ROWS + 1]

    def holds_numbers(self, column: int) -> bool:
        sample = self.sample(column)
        return 2 * sum(map(is_number, sample)) > len(sample)

    def time_column(self, entry: Entry) -> int:
        """The column that `entry` names, or else the one that holds dates, or else the one named like a time."""
        if entry.given:
            return self.find(entry)
        samples = {column: self.sample(column) for column in self.columns}
        dated = [c for c, cells in samples.items() if 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)]
        named = [c for c in self.columns if bare_name(self.header.at(c)) in _TIME_NAMES and self.holds_numbers(c)]
        if len(dated) > 1:
            dated = [column for column in dated if bare_name(self.header.at(column)) in _TIME_NAMES] or dated
        found = dated or named or ([0] if len(self.columns) == 2 else [])
        if len(found) == 1:
            return found[0]
        titles = shorten(", ".join(map(self.title, found or self.columns)))
        cause = f"{'several columns' if found else 'no column'} of {self.name} could be the time"
        raise entry.error(
            cause, f'Set time_column to one of: {titles}. If each time has a column, set layout = "wide".'
        )


def encoding_advice(name: str) -> str:
    return "" if name.isascii() else ' If the file is in a legacy code page, set encoding, such as "cp1251".'


def _has_date_columns(row: Row) -> bool:
    dated = [bool(readings(cell)) for cell in row.cells]
    return sum(dated) >= 2 and not any(is_number(cell) for cell, date in zip(row.cells, dated, strict=True) if not date)


def _header_index(rows: list[Row], settings: Settings) -> int | None:
    """Where the header stands below any title; `None` if the data have none."""
    sample = rows[:SAMPLE_ROWS]
    counts = [len(list(islice(filter(is_datum, row.cells), 2))) for row in sample] + [2]
    if settings.layout == "wide":
        return next((index for index, count in enumerate(counts[:-1]) if count >= 2), 0)
    # A line of a preamble may hold one date or number, but the data hold a time and a value.
    first_data = next((index for index, count in enumerate(counts[:-1]) if count >= 2), None)
    if first_data is None:
        first_data = next((i for i, pair in enumerate(pairwise(counts)) if all(pair)), len(sample))
    titles = [index for index in range(first_data) if not counts[index] and len(sample[index].cells) >= 2]
    names = {*_TIME_NAMES, *(folded_name(str(settings.entry(key).value)) for key in ("time_column", "column"))}
    named = [index for index in titles if names & set(map(bare_name, sample[index].cells))]
    if first_data < len(sample) and settings.layout is None and _has_date_columns(sample[first_data]):
        below = sample[first_data + 1 : first_data + 2]
        if below and not _has_date_columns(below[0]):
            return first_data
    if named or titles:
        return (named or titles)[-1]
    # Headers such as `date,2020,2021` hold numbers, but no time under the name of one.
    starts_with_name = first_data < len(sample) and bare_name(sample[first_data].at(0)) in names
    if starts_with_name or (first_data and len(sample[first_data - 1].cells) >= 2):
        return first_data if starts_with_name else first_data - 1
    return None


def table_of(grid: Grid, settings: Settings) -> Table:
    rows = grid.rows
    if grid.delimiter:
        # A header may be commented too, as NumPy writes it; it is the last comment before the data.
        start = next((i for i, row in enumerate(rows) if not spelt(row.cells[0]).startswith("#")), 0)
        keeps_one = start and any(map(is_datum, rows[start].cells)) and not _has_date_columns(rows[start])
        header_comment = start - 1 if keeps_one else -1
        rows = [r for i, r in enumerate(rows) if i == header_comment or not re.match("#(?!N/A)", spelt(r.cells[0]))]
    if not rows:
        raise InputError("there are no rows", "Give a table of times and values.", Place(grid.name))
    if rows[0].number == 0:
        index: int | None = 0
    elif settings.header_row is None:
        index = _header_index(rows, settings)
    elif settings.header_row == 0:
        index = None
    elif (index := next((i for i, row in enumerate(rows) if row.number == settings.header_row), None)) is None:
        raise settings.entry("header_row").error(f"that row of {grid.name} is empty", "Count rows from 1.")
    if index is None:
        rows = rows[next((i for i, row in enumerate(rows) if len(row.cells) > 1), 0) :]
        header = Row(0, [""] * max(len(row.cells) for row in rows[:3]))
    else:
        header = rows[index]
        rows = [row for row in rows[index + 1 :] if row.cells != header.cells]
    if len(header.cells) < 2 or not rows:
        cause = "found no table with a time column, a value column and at least one row"
        raise InputError(cause, "Check the file; delimiter and header_row say how to split it.", Place(grid.name))
    wide = settings.layout == "wide" or (settings.layout is None and _has_date_columns(header))
    return Table(grid.name, header, rows, wide, grid.delimiter)
