"""What all cells share: their type, how names are compared, and what counts as empty."""

import re
import unicodedata
from functools import lru_cache

#: Text as it was written, or a number that a spreadsheet or a DataFrame stored as one.
Cell = str | float

_MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "nan", "nd", "n.d.", "null", "none", "-", "--", "–", "—", ".", "..")
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def cleaned(text: str) -> str:
    """`text` without padding, invisible marks, or the wrappers that keep a spreadsheet cell text."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    text = text.strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.strip("'") if text.startswith("'") else text


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def spelt(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


@lru_cache(maxsize=4096)
def folded(cell: Cell) -> str:
    """The form in which labels are compared: letter case, accents, spaces and leading zeros do not count."""
    text = unicodedata.normalize("NFKD", spelt(cell)).casefold()
    if len(text) < 16 and re.fullmatch(r"-?\d+(\.\d+)?(e[+-]\d\d)?", text):
        return spelt(float(text))
    return "".join(char for char in text if not (unicodedata.combining(char) or char.isspace()))


def folded_name(cell: Cell) -> str:
    """The form in which headers are compared, where the marks between words do not count either."""
    return re.sub(r"[-_/.#]", "", folded(cell))
