"""A time bound for SymPy, which can take hours on an innocent-looking input."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import CO_GENERATOR
from typing import Any


class _Expired(BaseException):
    """Not an `Exception`, which SymPy would catch and carry on."""


def _is_plain_sympy(frame: Any) -> bool:
    """An exception in a garbage collector's callback or a dying generator would be lost, and the watch with it."""
    return frame.f_globals.get("__name__", "").startswith("sympy.") and not frame.f_code.co_flags & CO_GENERATOR


@contextmanager
def at_most(seconds: float) -> Iterator[None]:
    """Leave the block quietly when its time is up. Unlike a signal, this works in any thread and on Windows."""
    end, calls, earlier = time.monotonic() + seconds, 0, sys.getprofile()

    def watch(frame: Any, event: str, _: Any) -> None:
        nonlocal calls
        calls += 1
        if calls > 500 and event == "call" and _is_plain_sympy(frame):
            calls = 0
            if time.monotonic() > end:
                raise _Expired

    sys.setprofile(watch)
    try:
        yield
    except _Expired:
        pass
    finally:
        sys.setprofile(earlier if callable(earlier) else None)
