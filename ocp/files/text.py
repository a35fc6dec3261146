"""Text files in the encodings that people save them in."""

import codecs
from pathlib import Path

from ocp.errors import InputError, Place

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a regular file of at most `limit` bytes."""
    place = Place(str(path))
    try:
        if not path.exists():
            raise InputError("there is no such file", "Check the path.", place)
        if not path.is_file():
            raise InputError("this is not a regular file", "Give the path of a file.", place)
        with path.open("rb") as stream:
            data = stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", "Check its path and permissions.", place) from None
    if len(data) > limit:
        raise InputError(f"the file is over the limit of {limit / 2**20:g} MiB", "Make it smaller.", place)
    return data


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    return ("utf-8", "cp1252")


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Decode by byte-order mark, else as UTF-16, UTF-8 or Windows-1252; all line ends become `\\n`."""
    for candidate in (encoding,) if encoding else _encodings(data):
        try:
            text = data.decode(candidate)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"unknown encoding '{candidate}'", "Try 'utf-8' or 'cp1252'.", Place(name)) from None
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("this is not a text file in a known encoding", "Save it as UTF-8 text.", Place(name))


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    return decode(read_bytes(path, limit), str(path), encoding)
