"""The 200-point cost sweep. Run as a module with 0 or 1, it prints the seconds that this half takes."""

import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import ocp
from benchmarks.harness import median_time, on_cores, process

WEIGHTS = np.geomspace(5, 200, 200).tolist()


def _run(weights, jobs=1):
    return ocp.run(model="seai", sweep={"w1": weights}, jobs=jobs)


def study(jobs):
    with on_cores(jobs):
        return _run(WEIGHTS, jobs)


def unrelated_halves():
    """What the machine's two cores allow: the mean seconds of two programs at once that each solve half."""
    with on_cores(2), ThreadPoolExecutor(2) as pool:
        return statistics.mean(map(float, pool.map(partial(process, sys.executable, "-m", __name__), (0, 1))))


if __name__ == "__main__":
    _run(WEIGHTS[:2])  # imports
    half = np.array_split(WEIGHTS, 2)[int(sys.argv[1])].tolist()
    print(median_time(partial(_run, half), runs=1, warm_up=False)[0])
