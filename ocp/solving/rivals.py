"""A local optimum that a constant policy beats is never reported: the search goes on from that policy."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ocp.errors import NumericalError
from ocp.optimality.attempt import Attempt, Deadline, Start, constant_policy, control_levels, simulated
from ocp.optimality.certificate import certify
from ocp.optimality.problem import Problem
from ocp.simulation.piecewise import Piecewise
from ocp.simulation.policy import Policy
from ocp.simulation.trajectory import Trajectory
from ocp.solving.methods import run_method
from ocp.solving.options import Options


def _constant_runs(problem: Problem) -> Iterator[tuple[str, Trajectory | None]]:
    end = problem.model.time.end
    resting = problem.timeline.control_values("resting", np.array(problem.start))
    yield "the baseline policy", problem.rough_baseline
    for side, fraction in (("upper", 1.0), ("lower", 0.0)):
        if not np.array_equal(control_levels(problem, fraction), resting):
            yield (
                f"keeping every control at its {side} bound",
                problem.rough_run(constant_policy(problem, fraction, end)),
            )


def _best_stop(problem: Problem, run: Trajectory) -> tuple[float, float]:
    """The least cost of ending `run` at a time that meets the endpoint constraints, and that time."""
    form, horizon = problem.form, problem.model.time
    if not horizon.is_free:
        return problem.sign * (run.objective or 0.0), horizon.end
    times, known = run.times, problem.model.integrals
    values = run.curve(times)
    integrals = values[:, [problem.state_count + known.index(term) for term in form.integral_terms]]
    peaks = np.reshape(
        [np.maximum.accumulate(run.along(term.args[0], times)) for term in form.peak_terms], (-1, len(times))
    )
    states, inputs = values[:, : problem.state_count], problem.timeline.inputs(times)
    cost, excess = form.terminal(len(times), times, states, integrals, peaks.T, inputs, 0)[:2]
    allowed = (times >= horizon.earliest_end) & (excess <= 0).all(axis=1) & np.isfinite(cost[:, 0])
    costs = np.where(allowed, cost[:, 0], np.inf)
    return float(costs.min()), float(times[costs.argmin()])


def _is_cheaper(cost: float, attempt: Attempt, tol: float) -> bool:
    assert attempt.verdict is not None
    return cost < attempt.cost - 10 * tol * attempt.verdict.samples.sizes.cost


def _rival(problem: Problem, attempt: Attempt, tol: float) -> tuple[str, Attempt] | None:
    """The cheapest feasible constant policy, if it beats `attempt`."""
    found = []
    for name, run in _constant_runs(problem):
        if run is None:
            continue
        cost, end = _best_stop(problem, run)
        if _is_cheaper(cost, attempt, tol):
            curve = Piecewise(np.array([problem.start, end]), run.policy.curve.coefficients)
            with suppress(NumericalError):
                rival = Attempt(verdict=certify(problem, simulated(problem, Policy(curve, run.policy.resting)), tol))
                if rival.is_feasible and _is_cheaper(rival.cost, attempt, tol):
                    found.append((name, rival))
    return min(found, key=lambda pair: pair[1].cost, default=None)


def challenge(problem: Problem, options: Options, deadline: Deadline, attempt: Attempt) -> Attempt:
    """`attempt`, which passed its check, or what is found from a constant policy that beats it."""
    if (found := _rival(problem, attempt, options.tol)) is None:
        return attempt
    name, rival = found
    assert rival.verdict is not None
    finding = f"{name} ({problem.sign * rival.cost:.7g}) beats the local optimum {problem.sign * attempt.cost:.7g}"
    second = run_method(problem, options, deadline, Start(rival.verdict.candidate))
    if not second.passed or _is_cheaper(rival.cost, second, options.tol):
        return attempt.end("stalled", f"{finding}, and no better optimum was found from there; try --starts 10")
    second.iterations += attempt.iterations
    second.history[:0] = attempt.history
    second.notes.append(
        f"The search began again, because {finding}. There may be further optima; --starts looks for them."
    )
    return second
