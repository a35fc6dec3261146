"""The test of hand-derived formulas."""

from dataclasses import astuple, fields
from typing import Any

from ocp.derivation.check import ClaimsCheck, Finding
from ocp.files.output import csv_text
from ocp.report.blocks import Block, Table, Text


def _rounded(error: float | None) -> float | None:
    return None if error is None else float(f"{error:.2g}")


def _title(finding: Finding) -> str:
    return "R0" if finding.kind == "R0" else f"{finding.kind} of {finding.subject}"


def describe(check: ClaimsCheck) -> list[Block]:
    rows = [
        (_title(f), "right" if f.right else "WRONG", _rounded(f.error), _rounded(f.error_along_optimum), f.note)
        for f in check.findings
    ]
    blocks: list[Block] = [
        Table(check.model_name, ("claim", "verdict", "error at random points", "along the optimum", "note"), rows),
        *(Text(note, "warning") for note in check.notes),
    ]
    for finding in check.wrong:
        blocks.append(Text(_title(finding) + (f" (line {finding.line})" if finding.line else ""), "bad"))
        shown = {"claimed": finding.claimed, "derived": finding.derived, "claimed - derived": finding.difference}
        blocks += [Text(f"  {label + ':':19}{text}", "code") for label, text in shown.items() if text]
    if check.passed:
        return [*blocks, Text(f"All {len(check.findings)} claims are right.", "good")]
    return [*blocks, Text(f"{len(check.wrong)} of {len(check.findings)} claims are wrong.", "bad")]


def figures(check: ClaimsCheck) -> dict[str, Any]:
    return {}


def files(check: ClaimsCheck) -> dict[str, str | bytes]:
    return {"claims.csv": csv_text([field.name for field in fields(Finding)], map(astuple, check.findings))}
