import argparse

from ocp.cli.common import Notice, Outcome, add_json, add_model, load_model
from ocp.report.blocks import Text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("file", metavar="FILE.nl", help="where to write; .row and .col files get the names")
    parser.add_argument(
        "--mesh", type=int, metavar="N", help="N equal intervals, instead of a mesh fitted to the optimum"
    )
    add_json(parser)


def run(args: argparse.Namespace) -> Outcome:
    from ocp.solving.pyomo_models import write_nl

    paths = [str(path) for path in write_nl(load_model(args), args.file, args.mesh)]
    return Outcome(Notice({"files": paths}, [Text(f"Wrote {', '.join(paths)}")]))
