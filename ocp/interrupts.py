"""Ctrl-C that always arrives. Raised inside CasADi, it would be swallowed or turned into another error."""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_RETRY_SECONDS = 0.002


def _is_in_casadi(frame: FrameType | None) -> bool:
    while frame is not None and not frame.f_globals.get("__name__", "").startswith("casadi"):
        frame = frame.f_back
    return frame is not None


class _Handler:
    def __init__(self) -> None:
        self.retry: threading.Timer | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.retry is not None:
            self.retry.cancel()
            self.retry = None
        if not _is_in_casadi(frame):
            raise KeyboardInterrupt
        self.retry = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main)
        self.retry.start()


def _current_handler() -> object:
    return signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None


@contextmanager
def interruptible() -> Iterator[None]:
    """Put Ctrl-C off until CasADi has returned. A handler of the caller's own is left alone."""
    if _current_handler() is not signal.default_int_handler:
        yield
        return
    handler = _Handler()
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if handler.retry is not None:
            handler.retry.cancel()
            raise KeyboardInterrupt


@contextmanager
def held_back() -> Iterator[list[int]]:
    """Only note Ctrl-C in the list, so that a solver can stop in good order; raise it afterwards."""
    previous, received = _current_handler(), list[int]()
    if not (previous is signal.default_int_handler or isinstance(previous, _Handler)):
        yield received
        return
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, previous)
    if received:
        raise KeyboardInterrupt
