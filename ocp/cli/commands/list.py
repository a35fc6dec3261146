import argparse

from ocp.cli.common import Notice, Outcome, add_json
from ocp.files.shipped import Kind, shipped
from ocp.files.toml import read_toml
from ocp.report.blocks import Table

_SECTIONS: dict[Kind, tuple[str, str]] = {
    "model": ("models", "Models (ocp solve NAME, ocp analyze NAME)"),
    "scenario": ("scenarios", "Scenarios"),
    "claims": ("claims", "Printed formulas (ocp check MODEL NAME)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_json(parser)


def run(args: argparse.Namespace) -> Outcome:
    found = {
        kind: {name: read_toml(path)["description"].text("") for name, path in shipped(kind).items()}
        for kind in _SECTIONS
    }
    return Outcome(
        Notice(
            {key: found[kind] for kind, (key, _) in _SECTIONS.items()},
            [Table(title, ("name", "description"), [*found[kind].items()]) for kind, (_, title) in _SECTIONS.items()],
        )
    )
