import argparse
import os
from pathlib import Path

from ocp.cli.common import Outcome, add_output, add_set, assignments


def add_workers(parser: argparse.ArgumentParser, default: str = "all") -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help=f"use N cores of this machine (default: {default})")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scenario", metavar="SCENARIO", help="a shipped scenario's name, or the path of a scenario file"
    )
    add_workers(parser)
    add_set(parser)
    add_output(parser)


def _cache_folder() -> Path | None:
    """Where a study without `--out` keeps its runs until it has finished; nowhere if that cannot be written."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "epiocp"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def run(args: argparse.Namespace) -> Outcome:
    from ocp.studies.run import run as run_scenario

    result = run_scenario(
        args.scenario,
        jobs=args.jobs,
        scheduler=args.scheduler,
        store=_cache_folder() if args.out is None else args.out,
        keep=args.out is not None,
        values=assignments(args.set),
    )
    return Outcome(result, result.ok)
