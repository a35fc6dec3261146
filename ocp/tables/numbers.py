"""Numbers with decimal points or commas and any thousands separator. A column has one convention."""

import math
import re
import unicodedata
from collections.abc import Iterable

from ocp.tables.cells import Cell

_LONGEST = 60
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian style.
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])(?:(?:\d{{3}}(?P=group))*|(?:\d\d(?P=group))+)\d{{3}}"
    return re.compile(rf"[+-]?(?=[{decimal}]?\d)(?:{grouped}|\d*)(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(cell: Cell, decimal: str = ".") -> float | None:
    """The finite value of `cell`, or `None` if it is not a number under this decimal mark."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else None
    if cell.isdigit() and cell.isascii() and len(cell) <= _LONGEST:  # most cells are plain counts
        return float(cell)
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell.replace("²", "?")).translate(_SIGNS)
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").rstrip()
    if len(text) > _LONGEST or not (match := _PATTERNS[decimal].fullmatch(text)):
        return None
    value = float(text.replace(match["group"] or " ", "").replace(decimal, ".")) / divisor
    return value if math.isfinite(value) else None


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[Cell], point_is_usual: bool) -> tuple[str | None, str]:
    """The decimal mark that `cells` use, and a cell such as `1,234` if they do not prove it.

    The mark is `None` where nothing settles that cell. `point_is_usual` says that the file is
    comma-separated, where a column of nothing but the likes of `1.234` has three decimals.
    """
    votes = {".": 0, ",": 0}
    plain: list[float] = []
    doubtful: dict[str, float] = {}
    for cell in dict.fromkeys(cells):
        point, comma = number(cell, "."), number(cell, ",")
        if point is None or comma is None:
            votes["."] += point is not None
            votes[","] += comma is not None
        elif point == comma:
            plain.append(abs(point))
        else:
            doubtful[str(cell)] = min(abs(point), abs(comma))
    if any(votes.values()) or not doubtful:
        return max(votes, key=votes.__getitem__), ""
    example = next(iter(doubtful))
    written, other = (".", ",") if "." in example else (",", ".")
    largest_plain = max(plain, default=0)
    # In 887, 1.298, 1.787 the counts go on rising; they do not fall a thousandfold and gain decimals.
    if len(doubtful) >= 3 and largest_plain >= 100 and min(doubtful.values()) < largest_plain / 100:
        return other, example
    if written == "." and point_is_usual and largest_plain <= max(doubtful.values()):
        return ".", ""
    return None, example
