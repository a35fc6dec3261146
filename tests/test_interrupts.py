import signal
import sys
import time

import pytest

import ocp
from ocp.interrupts import interruptible


@pytest.fixture(autouse=True)
def default_handler():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    sys.setprofile(None)
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("calls", [1, 10, 40, 100])
def test_ctrl_c_is_not_lost_while_casadi_looks_at_its_arguments(calls):
    """There it calls back into Python, and discards any exception."""
    ocp.solve("sis")
    remaining = [calls]

    def press(frame, event, _):
        if event == "call" and frame.f_code.co_name == "DM_from_array":
            remaining[0] -= 1
            if not remaining[0]:
                signal.raise_signal(signal.SIGINT)

    sys.setprofile(press)
    with pytest.raises(KeyboardInterrupt):
        ocp.solve("sis")
    time.sleep(0.02)  # and it arrives only once
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_callers_own_handler_stays():
    received = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    with interruptible():
        signal.raise_signal(signal.SIGINT)
    assert received == [signal.SIGINT]
