"""One series of a table as numbers: its times in order, each with one value."""

import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ocp.errors import InputError, Place, shorten
from ocp.tables import dates
from ocp.tables.cells import Cell, folded, is_missing, spelt
from ocp.tables.grid import frame_grid, read_grid
from ocp.tables.numbers import decimal_mark, is_number, number
from ocp.tables.selection import Pick, select
from ocp.tables.settings import DAYS_IN, Settings
from ocp.tables.table import DAY_NAMES, Table, bare_name, table_of

_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_SPREADSHEET_DAYS = (20_000, 80_000)  # 1954 to 2119
_MERGES: dict[str, Callable[[list[float]], float]] = {
    "sum": math.fsum,
    "mean": lambda values: math.fsum(values) / len(values),
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
}


@dataclass(frozen=True)
class Readings:
    """Times are proleptic ordinals if `dated`. `values` is NaN where a time is listed but its value is missing."""

    source: str
    times: NDArray[np.float64]
    values: NDArray[np.float64]
    dated: bool
    notes: tuple[str, ...]
    unit: str | None = None  # of times that are numbers, if their header names one

    def when(self, time: float) -> str:
        return _when(time, self.dated)


def _when(time: float, dated: bool) -> str:
    return dates.iso(time) if dated else f"time {time:g}"


def _decimal(table: Table, settings: Settings, cells: dict[Cell, tuple[Any, int]], notes: list[str]) -> str:
    if settings.decimal:
        return settings.decimal
    mark, example = decimal_mark(cells, table.delimiter in (",", " ", ""))
    if mark is None:
        raise table.error(
            *cells[example],
            f"'{example}' is ambiguous: it could be {number(example, '.'):g} or {number(example, ','):g}",
            'Set decimal = "." for the first, or decimal = "," for the second.',
        )
    if example:
        notes.append(f"'{example}' was read as {number(example, mark):g}; the setting decimal changes that.")
    return mark


def _date_order(table: Table, settings: Settings, picks: list[Pick], cells: list[Cell]) -> str:
    orders = [settings.date_order] if settings.date_order else dates.possible_orders(cells)
    for pick in picks if len(orders) > 1 else ():
        found = {order: day for order, day in dates.readings(pick.time).items() if order in orders}
        if len(set(found.values())) > 1:
            raise table.error(
                pick.time_row,
                pick.time_column,
                f"the date '{pick.time}' is ambiguous: it could be {' or '.join(map(dates.iso, found.values()))}",
                "Set " + " or ".join(f'date_order = "{order}"' for order in found) + ".",
            )
    return orders[0]


def _times(table: Table, settings: Settings, picks: list[Pick], cells: list[Cell]) -> tuple[dict[Cell, float], bool]:
    """The time that each spelling means, and whether they are dates."""
    places = {pick.time: (pick.time_row, pick.time_column) for pick in reversed(picks)}
    dated = sum(bool(dates.readings(cell)) for cell in cells) >= max(sum(map(is_number, cells)), 1)
    found: dict[Cell, Any]
    if dated:
        order = _date_order(table, settings, picks, cells)
        found = {cell: dates.readings(cell).get(order) for cell in places}
        fix = "Write it like the other dates, or as 2020-03-01; date_order sets the order of day and month."
    else:
        mark = _decimal(table, settings, places, [])
        found = {cell: number(cell, mark) for cell in places}
        fix = "Write a number, or a date with its year such as 2020-03-01; time_column chooses another column."
    for pick in picks:
        if found[pick.time] is None:
            what = f"'{shorten(spelt(pick.time), 60)}'" if pick.time != "" else "an empty cell"
            raise table.error(*places[pick.time], f"{what} is not a {'date' if dated else 'time'}", fix)
    # A spreadsheet that has lost a cell's format shows a date as its count of days.
    expects_dates = bare_name(table.header.at(picks[0].time_column)) in DAY_NAMES or any(
        moment and moment.dated for moment in (settings.first, settings.last, settings.origin)
    )
    if not dated and expects_dates and all(_SPREADSHEET_DAYS[0] < day < _SPREADSHEET_DAYS[1] for day in found.values()):
        return {cell: math.floor(day) + _SPREADSHEET_EPOCH for cell, day in found.items()}, True
    return found, dated


def _window(table: Table, settings: Settings, dated: bool) -> tuple[float, float]:
    for key, moment in (("from", settings.first), ("to", settings.last), ("origin", settings.origin)):
        if moment and moment.dated != dated:
            kind = "dates" if dated else "numbers"
            raise settings.entry(key).error(
                f"the times in {table.name} are {kind}, but '{key}' is not",
                f"Use {kind} for 'from' and 'to', or leave them out. Only dates take an 'origin'.",
            )
    return settings.first.value if settings.first else -math.inf, settings.last.value if settings.last else math.inf


def _repeat_error(table: Table, first: Pick, second: Pick, when: str) -> InputError:
    end = min(first.column, second.column) if table.wide else len(table.columns)
    differing = [
        table.title(column)
        for column in range(end)
        if column not in (first.column, first.time_column) and first.row.at(column) != second.row.at(column)
    ]
    fix = 'Correct the file, or set repeats = "sum", "mean", "first" or "last".'
    if differing:
        fix = (
            f"The rows differ in {shorten(', '.join(differing), 100)}. Keep some with where = "
            f'{{ "{differing[0]}" = ... }}, or add them up with sum_over = "{differing[0]}". '
            'For corrections, set repeats = "last".'
        )
    cause = f"{when} is repeated: it is also in row {first.row.number}"
    return table.error(second.row, second.time_column, cause, fix)


def _value(table: Table, pick: Pick, mark: str, missing: set[str]) -> float:
    if is_missing(pick.cell) or (missing and folded(pick.cell) in missing):
        return math.nan
    if (value := number(pick.cell, mark)) is None:
        text = shorten(spelt(pick.cell), 60)
        cause = f"'{text}' is not a number" + (f" with the decimal mark '{mark}'" if is_number(pick.cell) else "")
        raise table.error(pick.row, pick.column, cause, f'Correct it, empty it, or set missing = ["{text}"].')
    return value


def _regular_groups(found: dict[float, dict[tuple[str, ...], list[Pick]]], notes: list[str]) -> set[tuple[str, ...]]:
    """The parts that a complete sum needs. Publishers add an unlabelled row only when some cases have no label."""
    counts = Counter(group for parts in found.values() for group in parts)
    stray = {group for group, count in counts.items() if "" in group and 2 * count < len(found)}
    if rows := [parts[group][0].row.number for parts in found.values() for group in stray & parts.keys()]:
        listed = shorten(", ".join(map(str, rows)), 60)
        notes.append(f"Rows without a label under sum_over were added to the sum for their own time: {listed}.")
    return counts.keys() - stray


def read_table(source: Any, settings: Settings) -> Table:
    """The table in a file, given its path, or in a DataFrame."""
    is_path = isinstance(source, str | os.PathLike)
    return table_of(read_grid(Path(source), settings) if is_path else frame_grid(source), settings)


def extract(table: Table, settings: Settings, hint: str = "") -> Readings:
    """The series that `settings` select. Without `column`, one called `hint` or the only one is taken."""
    notes: list[str] = []
    picks, time_cells = select(table, settings, hint, notes)
    if not picks:
        raise InputError("no row has a time and a value", "Check the file and the selection.", Place(table.name))
    time_of, dated = _times(table, settings, picks, time_cells)
    first, last = _window(table, settings, dated)
    mark = _decimal(table, settings, {pick.cell: (pick.row, pick.column) for pick in reversed(picks)}, notes)
    missing = set(map(folded, settings.missing))

    found: dict[float, dict[tuple[str, ...], list[Pick]]] = defaultdict(dict)
    for pick in picks:
        if first <= (time := time_of[pick.time]) <= last:
            same = found[time].setdefault(pick.group, [])
            if same and not settings.repeats:
                raise _repeat_error(table, same[0], pick, _when(time, dated))
            same.append(pick)

    def merged(same: list[Pick]) -> float:
        return _MERGES[settings.repeats or "first"]([_value(table, pick, mark, missing) for pick in same])

    times = sorted(found)
    groups = _regular_groups(found, notes)
    # A sum that lacks one of its parts is unknown, not smaller.
    sums = [sum(map(merged, found[time].values())) for time in times]
    values = np.where([groups <= found[time].keys() for time in times], sums, np.nan)
    if not np.isfinite(values).any():
        span = " to ".join(_when(end(time_of.values()), dated) for end in (min, max))
        raise InputError(
            "no values are left" + (", since every time lacks a part of its sum" if times and len(groups) > 1 else ""),
            f"The rows run from {span}. Check column, where, sum_over, from and to.",
            Place(table.name),
        )
    if len(gaps := np.flatnonzero(np.isnan(values))):
        lack = "a value for every part of the sum" if len(groups) > 1 else "a value"
        notes.append(f"Left out {len(gaps)} of {len(times)} times without {lack}, from {_when(times[gaps[0]], dated)}.")
    words = [word.removesuffix("s") for word in re.findall(r"[a-z]+", table.title(picks[0].time_column).casefold())]
    unit = next((word for word in words if word in DAYS_IN), None)
    return Readings(table.name, np.array(times, float), values, dated, tuple(notes), None if dated else unit)
