"""A series from a data file, for a model's `[series]` and for policy schedules."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ocp.files.entries import Entry
from ocp.tables.readings import Readings, extract, read_table
from ocp.tables.settings import DAYS_IN, KEYS, Settings


def _unit_name(unit: str, settings: Settings) -> str:
    """The setting `time_unit` comes before the model's own `unit`."""
    name = settings.time_unit or unit.strip().casefold().removesuffix("s")
    return {known[0]: known for known in ("hour", "day", "week", "year")}.get(name, name)


def model_units(readings: Readings, unit: str, settings: Settings) -> float:
    """The model's time in one step of undated times: 7 for a column of weeks and a model in days."""
    name = _unit_name(unit, settings)
    return DAYS_IN[readings.unit] / DAYS_IN[name] if readings.unit and name in DAYS_IN else 1.0


def days_in(unit: str, settings: Settings) -> float:
    """The days in one unit of a model's time."""
    name = _unit_name(unit, settings) or "day"
    if name not in DAYS_IN:
        cause = f"dates cannot be turned into the model's time unit '{unit}'"
        raise settings.entry("time_unit").error(cause, f"Set time_unit to one of: {', '.join(DAYS_IN)}.")
    return DAYS_IN[name]


def read_series(
    entry: Entry, folder: Path, other_keys: Collection[str] = (), time_unit: str = ""
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The sorted times and the values that `entry` selects, without missing cells.

    Dates become the `time_unit`s since `origin`, which defaults to `from`, or else to the first date.
    """
    settings = Settings(entry.only(*KEYS, *other_keys))
    readings = extract(read_table(settings.path(folder), settings), settings, str(entry.key[-1]) if entry.key else "")
    times = readings.times * model_units(readings, time_unit, settings)
    if readings.dated:
        origin = settings.origin or settings.first
        times = (times - (origin.value if origin else times[0])) / days_in(time_unit, settings)
    known = ~np.isnan(readings.values)
    return times[known], readings.values[known]
