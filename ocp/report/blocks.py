"""Paragraphs and tables, described once for the terminal, HTML and LaTeX. All strings are plain text."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Text:
    text: str
    tone: Literal["plain", "heading", "good", "warning", "bad", "code"] = "plain"


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


Block = Text | Table


def cell_text(value: Any, digits: int = 6) -> str:
    if hasattr(value, "item"):
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float) else str(value)


def value_table(title: str, values: Mapping[str, Any], header: tuple[str, str] = ("name", "value")) -> list[Block]:
    """A table of names and values; nothing if there are none."""
    return [Table(title, header, list(values.items()))] if values else []
