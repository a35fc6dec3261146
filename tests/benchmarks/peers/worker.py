"""Runs in the peers' own environment: `worker.py JOB_JSON` prints its result as JSON on the last line."""

import json
import statistics
import sys
import time
from contextlib import suppress

import solvers
from systems import SYSTEMS

ACCURACY = 1e-6


def timed(solver, system, mesh):
    began = time.perf_counter()
    objective = getattr(solvers, solver)(system, *mesh)
    return time.perf_counter() - began, objective


def best_mesh(solver, system, segments, points, patience, optimum=None):
    """The fastest mesh that reaches the optimum, found with hindsight; failing that, the closest one."""
    problem, tried = SYSTEMS[system](), []
    with suppress(Exception):
        timed(solver, SYSTEMS["sis"](), (10, 4))  # imports
    for count in points:
        for size in segments:
            try:
                seconds, objective = timed(solver, problem, (size, count))
            except Exception:  # a peer's failure on one mesh only rules that mesh out
                continue
            error = abs(objective / (optimum or problem.optimum) - 1)
            tried.append({"mesh": [size, count], "seconds": seconds, "error": error})
            fastest = min((run["seconds"] for run in tried if run["error"] <= ACCURACY), default=patience)
            if error <= ACCURACY or seconds > min(patience, 2 * fastest):
                break
    return min(tried, key=lambda run: (max(run["error"], ACCURACY), run["seconds"]))


def median_time(solver, system, mesh, runs):
    timed(solver, SYSTEMS["sis"](), (10, 4))
    return statistics.median(timed(solver, SYSTEMS[system](), mesh)[0] for _ in range(runs))


def cost_sweep(mesh, weights):
    timed("yapss", SYSTEMS["sis"](), (10, 4))
    runs = [timed("yapss", SYSTEMS["seai"](weight), mesh) for weight in weights]
    return {"seconds": sum(seconds for seconds, _ in runs), "objectives": [objective for _, objective in runs]}


def once(solver, system, mesh):
    return timed(solver, SYSTEMS[system](), mesh)[1]


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    work = {function.__name__: function for function in (best_mesh, median_time, cost_sweep, once)}[job.pop("job")]
    print(json.dumps(work(**job)))
