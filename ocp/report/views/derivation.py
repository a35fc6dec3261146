"""Derived formulas."""

from typing import Any

from ocp.derivation.derive import Derivation, line_text
from ocp.report.blocks import Block, Text
from ocp.report.formulas import document


def latex(derivation: Derivation) -> str:
    return document(derivation.model.name, derivation.sections)


def describe(derivation: Derivation) -> list[Block]:
    blocks: list[Block] = [Text(derivation.model.name, "heading")]
    for title, lines in derivation.sections.items():
        blocks += [Text(title, "heading"), *(Text(line_text(line), "code") for line in lines)]
    return blocks


def figures(derivation: Derivation) -> dict[str, Any]:
    return {}


def files(derivation: Derivation) -> dict[str, str | bytes]:
    return {"derivation.txt": f"{derivation!r}\n", "derivation.tex": latex(derivation)}
