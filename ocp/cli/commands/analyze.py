import argparse

from ocp.cli.commands.sensitivity import ranges_from
from ocp.cli.common import Outcome, add_model, add_output, load_model
from ocp.report.results import load_result

_REPEATABLE = {
    "--threshold": ("NAME", "find the value of this parameter or control at which R0 = 1"),
    "--vary": ("NAME=LOW:HIGH", "map R0 over this range, or over two"),
    "--bifurcation": ("NAME", "scale this along the bifurcation diagram, instead of the transmission rates"),
    "--lyapunov": ("FUNCTION", "check this candidate; it may use S_dfe, S_star and R0"),
    "--region": ("CONDITION", "check Lyapunov functions only where this holds"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    for option, (metavar, text) in _REPEATABLE.items():
        parser.add_argument(option, action="append", default=[], metavar=metavar, help=f"{text} (repeatable)")
    parser.add_argument("--portrait", nargs=2, metavar="STATE", help="the two states of the phase portrait")
    parser.add_argument(
        "--along", metavar="DIR", help="a stored run or solution, for the effective reproduction number"
    )
    add_output(parser)


def run(args: argparse.Namespace) -> Outcome:
    from ocp.analysis.analyze import analyze

    result = analyze(
        load_model(args),
        thresholds=args.threshold,
        vary=ranges_from(args.vary, "--vary"),
        bifurcation=args.bifurcation,
        lyapunov=args.lyapunov,
        region=args.region,
        portrait=args.portrait,
        along=None if args.along is None else load_result(args.along),
    )
    return Outcome(result, all(check.passed for check in result.candidates))
