"""`ocp.solve`: from a model to a checked policy."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ocp import progress
from ocp.errors import InputError, NumericalError, SolveError
from ocp.interrupts import interruptible
from ocp.model.model import ModelSource, load
from ocp.optimality.attempt import Attempt, Deadline, Start, random_policy, simulated
from ocp.optimality.problem import Problem
from ocp.optimality.solution import Solution
from ocp.solving.infeasibility import breaks_at_start, diagnose
from ocp.solving.methods import run_method, to_solution
from ocp.solving.options import Options, settle
from ocp.solving.rivals import challenge
from ocp.solving.smoothing import solve_rounded


@interruptible()
def solve(
    model: ModelSource | Any,
    method: str = "direct",
    *,
    backend: str | None = None,
    solver: str | None = None,
    tol: float | None = None,
    scheme: str | None = None,
    degree: int | None = None,
    mesh: int | Sequence[float] | None = None,
    ipopt_options: Mapping[str, Any] | None = None,
    relaxation: float | None = None,
    max_iterations: int | None = None,
    single_pass: bool = False,
    time_limit: float | None = None,
    starts: int = 1,
    seed: int = 0,
    warm_start: Solution | None = None,
    raise_on_failure: bool = True,
) -> Solution:
    """Find the optimal policy of `model` (a `Model`, a name, a path, or what `to_pyomo` returned).

    The keywords are those of `ocp solve`. `warm_start` is the solution of a similar model; if starting
    there fails, a cold start follows. A result that is not `optimal` raises `SolveError` with the
    solution attached, unless `raise_on_failure` is false.
    """
    given = {name: value for name, value in locals().items() if name not in ("model", "warm_start", "raise_on_failure")}
    began = time.perf_counter()
    if type(model).__module__.startswith("pyomo."):
        from ocp.solving.pyomo_models import solve_pyomo_model

        solution = solve_pyomo_model(model, given)
    else:
        problem = Problem(load(model))
        options = settle(problem.model, given)
        attempt = search(problem, options, Deadline(options.time_limit), _start_from(problem, warm_start))
        solution = to_solution(problem, options, attempt, began)
    if raise_on_failure and solution.status != "optimal":
        raise SolveError(f"{solution.model.name}: {solution.status}: {solution.message}", solution)
    return solution


def _shape(problem: Problem) -> tuple[Any, ...]:
    model, form = problem.model, problem.form
    counts = map(len, (problem.rows, form.endpoints, form.integral_terms, form.peak_terms))
    return (*model.states, *model.controls, problem.start, *counts)


def _start_from(problem: Problem, earlier: Solution | None) -> Start | None:
    if earlier is not None and not isinstance(earlier, Solution):
        raise InputError("warm_start is not a solution", "Pass what ocp.solve returned for a similar model.")
    if earlier is None or earlier.candidate is None:
        return None
    old, new, end = earlier.problem, problem, earlier.candidate.end
    horizon = new.model.time
    fits = _shape(old) == _shape(new) and horizon.earliest_end <= end <= horizon.end
    return Start(earlier.candidate, list(earlier.arcs.values())) if fits else None


def search(problem: Problem, options: Options, deadline: Deadline, start: Start | None = None) -> Attempt:
    """The best attempt over all starts, with the cause named if there is none."""
    if breaks_at_start(problem):
        return diagnose(problem, options, deadline, Attempt("infeasible"))
    attempt = run_method(problem, options, deadline, start)
    if start and not attempt.passed and not deadline.passed:
        attempt = run_method(problem, options, deadline)
    stuck = not attempt.passed and attempt.ending in ("converged", "stalled", "failed") and options.mesh is None
    if options.method == "direct" and stuck and problem.kinks:
        attempt = solve_rounded(problem, options, deadline, attempt)
    if options.method == "direct" and not attempt.is_feasible and attempt.ending in ("infeasible", "failed", "stalled"):
        attempt = diagnose(problem, options, deadline, attempt)
    if attempt.ending == "infeasible" and "infeasibility" not in attempt.details:
        # One NLP without a feasible point says nothing of the problem.
        attempt.end("stalled", attempt.message)
    if attempt.passed and not start:
        attempt = challenge(problem, options, deadline, attempt)
    if options.starts > 1 and attempt.ending not in ("not applicable", "unbounded"):
        attempt = _more_starts(problem, options, deadline, attempt)
    return attempt


def _more_starts(problem: Problem, options: Options, deadline: Deadline, first: Attempt) -> Attempt:
    random, attempts = np.random.default_rng(options.seed), [first]
    for number in range(1, options.starts):
        if deadline.passed:
            break
        progress.report("searching from other starts", number, options.starts)
        try:
            start = Start(simulated(problem, random_policy(problem, random)))
        except NumericalError:
            attempts.append(Attempt())
            continue
        with progress.listening(None):
            attempts.append(run_method(problem, options, deadline, start))
    passed = sorted(((a.cost, index) for index, a in enumerate(attempts) if a.passed))
    best = attempts[passed[0][1]] if passed else first
    optima: list[dict[str, Any]] = []
    for cost, _ in passed:
        objective = problem.sign * cost
        if not optima or abs(objective - optima[-1]["objective"]) > 10 * options.tol * max(abs(objective), 1e-300):
            optima.append({"objective": objective, "starts": 0})
        optima[-1]["starts"] += 1
    best.details |= {"local_optima": optima, "starts": len(attempts)}
    best.notes.append(
        f"{len(passed)} of {len(attempts)} starts passed the check, at {len(optima)} distinct local optima."
    )
    if passed and any(a.is_feasible and a.cost < best.cost - 10 * options.tol * abs(best.cost) for a in attempts):
        best.end("stalled", "another start found a cheaper feasible policy, which could not be verified")
    return best
