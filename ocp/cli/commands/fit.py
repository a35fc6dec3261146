import argparse
import tomllib
from collections.abc import Sequence
from typing import Any

from ocp.calibration.options import ALL, ESTIMATORS, Options
from ocp.cli.common import Outcome, add_output, add_set, assignments
from ocp.errors import InputError, Place


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario", metavar="SCENARIO", help="a shipped scenario's name, or the path of a scenario file"
    )
    parser.add_argument("--data", metavar="FILE", help="a CSV, TSV or xlsx file to use instead of the scenario's")
    parser.add_argument(
        "--read",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of [fit.data], such as date_order=dmy or to=2020-04-15 (repeatable)",
    )
    parser.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep the rows with this value; repeat a column to keep several",
    )
    parser.add_argument(
        "--estimator",
        metavar="NAME",
        help=f"{', '.join(ESTIMATORS)}, or {ALL} to compare them (default {Options.estimator})",
    )
    parser.add_argument("--starts", type=int, metavar="N", help=f"the number of starts (default {Options.starts})")
    parser.add_argument("--seed", type=int, metavar="K", help=f"the seed of the search (default {Options.seed})")
    parser.add_argument("--confidence", type=float, metavar="P", help="the level of the intervals (default 0.95)")
    add_set(parser)
    add_output(parser)


def _setting(key: str, text: str) -> Any:
    """A value as a scenario file would hold it; text needs no quotes."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
    return text if key == "sheet" and not isinstance(value, str) else value


def _selection(items: Sequence[str]) -> dict[str, list[str]]:
    """Unlike other assignments, these may be empty, to select an empty cell."""
    where: dict[str, list[str]] = {}
    for item in items:
        column, equals, value = item.partition("=")
        if not equals:
            raise InputError("expected COLUMN=VALUE", "Write it like --where sex=0.", Place(entry=f"--where {item}"))
        where.setdefault(column.strip(), []).append(value)
    return where


def run(args: argparse.Namespace) -> Outcome:
    from ocp.calibration.fit import fit

    reading = {key: _setting(key, text) for key, text in assignments(args.read, "--read").items()}
    if args.where:
        reading["where"] = _selection(args.where)
    options = {key: getattr(args, key) for key in ("estimator", "starts", "seed", "confidence")}
    result = fit(args.scenario, args.data, reading=reading, set=assignments(args.set) or None, **options)
    return Outcome(result, result.converged)
