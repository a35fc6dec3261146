"""The envelope of a stored result: its kind, its format version and the version that wrote it."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ocp.errors import InputError, Place
from ocp.files.output import json_text
from ocp.files.text import read_text
from ocp.version import __version__

RESULT_FILE = "result.json"
FORMAT_VERSION = 1
_MAX_BYTES = 2**30


def result_text(kind: str, record: Mapping[str, Any]) -> str:
    envelope = {"kind": kind, "format_version": FORMAT_VERSION, "epiocp_version": __version__}
    return json_text({**envelope, **record}, indent=None)


def read_result(source: str | os.PathLike[str]) -> tuple[dict[str, Any], Place]:
    """Read a result file, or the one in a folder that `--out` wrote."""
    path = Path(source) / RESULT_FILE if os.path.isdir(source) else Path(source)
    place = Place(str(path))
    fix = f"Give a folder that --out wrote, or the {RESULT_FILE} in it."
    text = read_text(path, _MAX_BYTES)
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}", fix, place) from None
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise InputError("this is not a stored epiocp result", fix, place)
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"the result has format version {record['format_version']}; this epiocp reads up to {FORMAT_VERSION}",
            "Upgrade epiocp.",
            place,
        )
    return record, place
