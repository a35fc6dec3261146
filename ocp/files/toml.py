"""TOML as people type it, with the line on which each entry stands."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ocp.errors import InputError, Place
from ocp.files.entries import Entry, Key
from ocp.files.text import read_text

MAX_FILE_BYTES = 2 * 2**20
_MAX_KEY_PARTS = 16

_TOKEN = re.compile(
    r'''(?P<string>"""(?s:\\.|[^\\])*?"{3,5}|'{3}(?s:.)*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*')'''
    r"|(?P<curly>[“„”][^“”\"\n]*[“”\"]|[‘’][^‘’\n]*[‘’])"
    r"|(?P<comment>#[^\n]*)"
    r"|(?P<word>[\w+\-−–]+)"
    r"|(?P<space>[^\S\n ]+|[\u200b\ufeff])"
    r"|(?P<mark>[^ ])"
)


class _Scanner:
    """One pass that mends what TOML forbids but people write, and notes the line of each key."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.lines: dict[Key, int] = {}
        self._line = 1
        self._table: Key = ()
        self._key: list[str] = []
        self._repeats: dict[Key, int] = {}
        self._open: list[str] = []
        self._header = 0
        self._in_key = True

    def mend(self, match: re.Match[str]) -> str:
        kind, text = match.lastgroup, match.group()
        if kind == "space":
            return " "
        if kind == "curly":
            kind, text = "string", '"' + text[1:-1] + '"'
        if kind == "mark":
            self._follow(text)
        elif kind in ("word", "string") and self._in_key:
            self._key.append(text.strip("\"'"))
            if len(self._key) > _MAX_KEY_PARTS:
                raise InputError("this is not a `name = value` line", "Start notes with #.", self._place())
            if kind == "word" and not text.isascii():
                text = f'"{text}"'
        elif kind == "word":
            text = text.replace("−", "-").replace("–", "-")
        self._line += text.count("\n")
        return text

    def _place(self) -> Place:
        return Place(self.name, self._line)

    def _follow(self, mark: str) -> None:
        if mark == "\n" and not self._open:
            self._key, self._in_key, self._header = [], True, 0
        elif mark == "[" and self._in_key and not self._open:
            self._header += 1
        elif mark == "]" and self._header:
            self._enter_table()
        elif mark == "=":
            if self._in_key and not self._open:
                for length in range(1, len(self._key) + 1):
                    self.lines.setdefault((*self._table, *self._key[:length]), self._line)
            self._key, self._in_key = [], False
        elif mark in "[{":
            self._open.append(mark)
            self._in_key = mark == "{"
        elif mark in "]}" and self._open:
            self._open.pop()
            self._in_key = False
        elif mark == "," and self._open:
            self._key, self._in_key = [], self._open[-1] == "{"

    def _enter_table(self) -> None:
        self._table = tuple(self._key)
        if self._header == 2:
            index = self._repeats[self._table] = self._repeats.get(self._table, -1) + 1
            self._table = (*self._table, index)
        self.lines.setdefault(self._table, self._line)
        self._header = 0


def _syntax_error(error: Exception, name: str, lines: list[str]) -> InputError:
    found = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", str(error))
    number = int(found[1]) if found and found[1] else len(lines)
    text = lines[min(number, len(lines)) - 1]
    key, equals, value = text.partition("=")
    place = Place(name, number, key.strip() if equals else None, text)
    bare = re.sub(r"\"[^\"]*\"|'[^']*'|\[[^\]]*\]|#.*", "", value).strip()
    reason = str(error).replace(found[0], "") if found else str(error)
    if "overwrite" in reason or "twice" in reason or "Duplicate" in reason:
        return InputError("this name is given twice", "Keep one of the two.", place)
    if comma := re.search(r"\d+(,\d+)+", bare):
        return InputError(
            f"'{comma[0]}' has a decimal comma or a thousands separator",
            "Write numbers with a decimal point and no separators, such as 0.5 or 67000000.",
            place,
        )
    if re.search(r"(?<![\w.])\.\d|\d\.(?!\d)", bare):
        return InputError("a number needs a digit on each side of its point", "Write 0.5 or 5.0.", place)
    if bare and not re.search(r"[\"'{\[]", value.partition("#")[0]):
        return InputError("this value is not a number", f'Put expressions and text in quotes: "{bare[:80]}".', place)
    return InputError(f"this is not valid TOML: {reason}", "Check the quotes, brackets and `=` here.", place)


class _Places(Mapping[Key, Place]):
    """Where each key of a text stands. Only errors need that, so the text is scanned when first asked."""

    def __init__(self, text: str, name: str) -> None:
        self._text, self._name = text, name

    @cached_property
    def scanned(self) -> tuple[str, dict[Key, Place]]:
        """The mended text, and the places."""
        scanner, lines = _Scanner(self._name), self._text.split("\n")
        mended = _TOKEN.sub(scanner.mend, self._text)
        return mended, {key: Place(self._name, n, None, lines[n - 1]) for key, n in scanner.lines.items()}

    def __getitem__(self, key: Key) -> Place:
        return self.scanned[1][key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self.scanned[1])

    def __len__(self) -> int:
        return len(self.scanned[1])


def parse_toml(text: str, name: str) -> Entry:
    """Parse `text`; errors about any entry of the result name the file `name` and the line."""
    places, lines = _Places(text, name), text.split("\n")
    # Valid TOML needs no mending. But tomllib takes ages over a key of very many parts, which the scan refuses.
    if all(line.count(".") < _MAX_KEY_PARTS for line in lines):
        with suppress(ValueError, RecursionError):
            return Entry(tomllib.loads(text), (), places, name)
    mended = places.scanned[0]
    try:
        return Entry(tomllib.loads(mended), (), places, name)
    except RecursionError:
        raise InputError("brackets are nested too deeply", "Flatten them.", Place(name)) from None
    except ValueError as error:
        raise _syntax_error(error, name, lines) from None


def read_toml(path: Path) -> Entry:
    return parse_toml(read_text(path, MAX_FILE_BYTES), str(path))
