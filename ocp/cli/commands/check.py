import argparse

from ocp.cli.common import Outcome, add_model, add_output, load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("claims", metavar="CLAIMS", help="a shipped claims file's name, or the path of one")
    parser.add_argument("--seed", type=int, default=0, help="seed of the random points")
    add_output(parser)


def run(args: argparse.Namespace) -> Outcome:
    from ocp.derivation.check import check

    found = check(load_model(args), args.claims, args.seed)
    return Outcome(found, found.passed)
