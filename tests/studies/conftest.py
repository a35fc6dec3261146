import os
import subprocess
import sys
import time

import pytest

import ocp


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def regulator():
    """Its optimum is x0² √w tanh(1/√w)."""
    return ocp.Model(
        name="regulator",
        time={"end": 1},
        parameters={"w": 1, "x0": 1},
        states={"x": "x0"},
        controls={"u": {"min": -50, "max": 50}},
        equations={"x": "u"},
        objective={"minimize": "integral(x^2 + w*u^2)"},
        outcomes={"effort": "integral(u^2)"},
    )


@pytest.fixture(scope="session")
def sir():
    return ocp.Model(
        name="sir",
        time={"end": 100, "unit": "day"},
        parameters={"beta": 0.5, "gamma": 0.25, "price": 0.05},
        states={"S": 0.99, "I": 0.01},
        controls={"u": {"min": 0, "max": 0.8}},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "beta*(1 - u)*S*I"},
            "recovery": {"from": "I", "rate": "gamma*I"},
        },
        epidemic={"infected": ["I"]},
        objective={"minimize": "integral(infection + price*u^2)"},
        outcomes={"infections": "integral(infection)", "effort": "integral(u^2)"},
    )


@pytest.fixture
def start(tmp_path):
    """Start Python processes, which are killed when the test ends."""
    started = []

    def launch(*arguments, **options):
        options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        environment = os.environ | options.pop("env", {})
        started.append(subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, **options))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate(timeout=60)


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 120  # only so that a failure is not a hang
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.005)

    return wait
