"""Progress of long work. The library reports it; whoever listens decides how to show it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, int | None, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(message: str, done: int | None = None, total: int | None = None) -> None:
    """Say what is being done, and how much of it is finished where that is known."""
    if listener := _listener.get():
        listener(message, done, total)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send reports to `listener(message, done, total)`; `None` silences inner work."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
