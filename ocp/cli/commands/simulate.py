import argparse

from ocp.cli.common import Outcome, add_model, add_output, load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_output(parser)


def run(args: argparse.Namespace) -> Outcome:
    from ocp.simulation.simulate import simulate

    return Outcome(simulate(load_model(args)))
