"""Typed access to nested tables, with errors that point to the user's own line."""

import numbers
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ocp.errors import InputError, Place, shorten, suggest

Key = tuple[str | int, ...]
_SCALARS = frozenset({str, float, int, type(None)})


@dataclass(slots=True)  # never changed; frozen, they would take three times as long to make
class Entry:
    """A value from a file or from Python keywords. A key that is absent has the value `None`."""

    value: Any
    key: Key = ()
    places: Mapping[Key, Place] = field(default_factory=dict, repr=False)
    file: str | None = None

    @property
    def given(self) -> bool:
        return self.value is not None

    @property
    def is_table(self) -> bool:
        # The test for any mapping is slow, and seldom needed.
        kind = type(self.value)
        return kind is dict or (kind not in _SCALARS and isinstance(self.value, Mapping))

    @property
    def place(self) -> Place:
        name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in self.key)[1:]
        for length in range(len(self.key), 0, -1):
            if found := self.places.get(self.key[:length]):
                return replace(found, entry=name)
        return Place(self.file, entry=name or None)

    def error(self, cause: str, fix: str = "") -> InputError:
        return InputError(cause, fix, self.place)

    def expected(self, what: str) -> InputError:
        if not self.given:
            return self.error("this entry is missing", f"Add it: {what}.")
        found = "a table" if self.is_table else shorten(repr(self.value), 60)
        return self.error(f"expected {what}, but found {found}", f"Write {what} here.")

    def __getitem__(self, name: str) -> "Entry":
        table = self.value if type(self.value) is dict else self._mapping()
        return Entry(table.get(name), (*self.key, name), self.places, self.file)

    def _mapping(self) -> Mapping[str, Any]:
        if self.value is not None and not self.is_table:
            raise self.expected("a table")
        return self.value or {}

    def items(self) -> Iterator[tuple[str, "Entry"]]:
        """The entries of a table; none if it is absent."""
        for name in self._mapping():
            if not isinstance(name, str):
                raise self.error(f"the key {name!r} is not text", "Use strings as names.")
            yield name, self[name]

    def only(self, *known: str) -> "Entry":
        """Refuse keys other than `known`, so that a misspelt setting is never ignored."""
        if self._mapping().keys() - known:
            name, entry = next((name, entry) for name, entry in self.items() if name not in known)
            raise entry.error(f"unknown key '{shorten(name)}'", suggest(name, known, "keys"))
        return self

    def elements(self) -> list["Entry"]:
        """The entries of a list; none if it is absent."""
        values = self.value.tolist() if hasattr(self.value, "tolist") else self.value
        if self.given and not isinstance(values, list | tuple | range):
            raise self.expected("a list such as [1, 2]")
        return [Entry(value, (*self.key, i), self.places, self.file) for i, value in enumerate(values or ())]

    def text(self, default: str | None = None) -> str:
        value = self.value if self.given else default
        if not isinstance(value, str):
            raise self.expected("text in quotes")
        return value

    def choice(self, options: Collection[str], default: str | None = None) -> str:
        value = self.text(default)
        if value not in options:
            raise self.error(f"unknown choice '{shorten(value)}'", suggest(value, options, "choices"))
        return value

    def flag(self, default: bool = False) -> bool:
        if self.given and not isinstance(self.value, bool):
            raise self.expected("true or false")
        return self.value if self.given else default

    def number(self, default: float | None = None) -> float:
        value: Any = self.value if self.given else default
        if isinstance(value, bool) or not issubclass(type(value), numbers.Real):
            raise self.expected("a number")
        if not -sys.float_info.max <= value <= sys.float_info.max:
            raise self.error("the value is NaN or infinite", "Write a finite number.")
        return float(value)

    def integer(self, default: int | None = None, least: int = 0, most: int | None = None) -> int:
        value = self.number(default)
        if value != int(value) or value < least or (most is not None and value > most):
            limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
            raise self.expected(f"a whole number {limits}")
        return int(value)
