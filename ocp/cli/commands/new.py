import argparse
from importlib.resources import files
from pathlib import Path

from ocp.cli.common import Notice, Outcome, add_json
from ocp.files.output import create_file
from ocp.report.blocks import Text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the file to write; .toml is added if it is missing")
    add_json(parser)


def run(args: argparse.Namespace) -> Outcome:
    path = Path(args.name if args.name.endswith(".toml") else f"{args.name}.toml")
    create_file(path, files("ocp.model").joinpath("starter.toml").read_bytes())
    return Outcome(Notice({"file": str(path)}, [Text(f"Wrote {path}. Edit it, then run: ocp compare {path}")]))
