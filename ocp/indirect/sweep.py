"""The RK4 forward-backward sweep, with its own step control."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.errors import NumericalError
from ocp.indirect.fixed_point import FixedPoint, Stopped, resized, split
from ocp.indirect.iterate import Iterate, Target
from ocp.indirect.passes import RungeKutta, Stepper
from ocp.indirect.settings import IndirectSettings, obstacle, refuse, settle_path_rows
from ocp.indirect.step_control import control_ratio, fewest_parts, integration_ratio, parts_needed
from ocp.model.parts import Array
from ocp.model.timeline import distinct
from ocp.optimality.attempt import Attempt, Deadline, Start, constant_policy, first_end, simulated
from ocp.optimality.candidate import Candidate
from ocp.optimality.certificate import certify
from ocp.optimality.problem import Problem
from ocp.optimality.sizes import measure
from ocp.simulation.piecewise import at_least
from ocp.simulation.policy import Policy

_NAME = "the sweep"
_FIRST_STEPS = 48
_FEW_ITERATIONS = 40
# For the other controls while the arcs are being solved for: at one smoothing, and in all.
_INNER_ITERATIONS, _ALL_INNER_ITERATIONS = 400, 600
_SMOOTHINGS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)


def first_guess(problem: Problem, start: Start | None) -> Candidate:
    if start is not None:
        return start.guess
    # Off centre, and unlike for each control: a perfectly symmetric start could stay on a saddle point.
    offsets = 0.03 * np.sin(1.0 + np.arange(problem.control_count))
    for share in (0.5, 0.1, 0.9):
        with suppress(NumericalError):
            return simulated(problem, constant_policy(problem, share + offsets), rtol=1e-3)
    return simulated(problem, Policy.baseline(problem.model, first_end(problem)))


def first_iterate(problem: Problem, settings: IndirectSettings, stepper: Stepper, guess: Candidate) -> Iterate:
    count = len(problem.form.endpoints)
    target = Target(problem, stepper, measure(problem, guess), np.zeros(count), penalty=3.0 * bool(count))
    edges = settings.fixed_grid(problem, guess.end)
    if edges is None:
        steps = guess.states.edges
        known = np.concatenate([steps[:: 1 + (len(steps) > 2 * _FIRST_STEPS)], problem.timeline.edges])
        edges = at_least(distinct(known, problem.start, guess.end), _FIRST_STEPS)
    return Iterate.following(target, guess.policy, edges)


def check(iterate: Iterate, tol: float, attempt: Attempt) -> bool:
    verdict = certify(iterate.target.problem, iterate.candidate, tol)
    attempt.keep_if_better(verdict)
    attempt.end("converged")
    # A sweep cannot mend a broken path constraint, so there is no point in going on.
    return set(verdict.certificate.failures) <= ({"constraint_violation"} if iterate.target.problem.rows else set())


def give_up(stop: Stopped, name: str, settings: IndirectSettings, deadline: Deadline, attempt: Attempt) -> Attempt:
    """Keep the last iterate for inspection, if it can be simulated at all."""
    if np.isfinite(stop.iterate.merit) and np.isfinite(stop.iterate.costates.values).all():
        with suppress(NumericalError):
            check(stop.iterate, settings.tol, attempt)
    return attempt.end("out of time" if deadline.passed else "stalled", f"{name} did not converge: {stop}")


def _refined(iterate: Iterate, fixed_point: FixedPoint, tol: float, closeness: float) -> Iterate:
    """Converge loosely, refine the grid, and so on; the last convergence is to `closeness`."""
    feasibility = max(0.1 * tol, closeness / 30 if iterate.target.smoothing else 0)
    tolerance = closeness if fixed_point.settings.mesh is not None else max(closeness, 1e-3)
    refined = bool(iterate.target.smoothing) or bool(fixed_point.attempt.verdict)
    fine: Array | None = None  # the controls for which the grid was last found fine enough
    while True:
        fixed_point.leniency = 1 if tolerance == closeness else 3
        iterate = fixed_point.satisfy(iterate, tolerance, feasibility if tolerance == closeness else tolerance)
        if iterate.controls is fine and tolerance == closeness:
            return iterate
        iterate = resized(iterate)
        if fixed_point.settings.mesh is not None:
            return iterate
        # Whatever makes the iteration slow also magnifies the grid's errors.
        share = 0.1 if iterate.target.smoothing or fixed_point.attempt.iterations > _FEW_ITERATIONS else 0.3
        integration, control = integration_ratio(iterate, tol, share), control_ratio(iterate, tol)
        if integration.mean() > 1 or integration.max() > 20 or control.max() > 3:
            # Only the first refinement moves edges; later ones just add some, so that refinement ends.
            parts = (parts_needed if refined else fewest_parts)(integration, control)
            iterate, refined = split(iterate.with_controls(iterate.controls, iterate.end), parts, refined), True
        elif tolerance == closeness:
            return iterate
        else:
            fine = iterate.controls
        tolerance = max(closeness, tolerance / 100)


def _smooth_controls(iterate: Iterate, fixed_point: FixedPoint) -> None:
    settings = fixed_point.settings
    for strictness in (1, 10, 100, 1000):
        tol = settings.tol / strictness
        closeness = 0.02 * np.sqrt(settings.tol) / strictness * (0.1 if iterate.target.penalty else 1)
        iterate = _refined(iterate, fixed_point, tol, closeness)
        if check(iterate, settings.tol, fixed_point.attempt) or (settings.mesh is not None and strictness > 1):
            return


def _linear_controls(iterate: Iterate, fixed_point: FixedPoint) -> None:
    """Shrink a quadratic term on the linear controls until the arcs show, then solve for those exactly."""
    from ocp.indirect.switching import SwitchingProblem, read_arcs

    problem, settings, attempt = iterate.target.problem, fixed_point.settings, fixed_point.attempt
    linear = np.flatnonzero(problem.is_linear).tolist()
    inner, strictness = FixedPoint(settings, fixed_point.deadline, Attempt(), _INNER_ITERATIONS), 30
    for smoothing in _SMOOTHINGS:
        inner.limit = min(inner.attempt.iterations + _INNER_ITERATIONS, _ALL_INNER_ITERATIONS)
        # Arcs that only just failed are right, and need a finer grid.
        strictness *= 8 if attempt.verdict and attempt.verdict.certificate.worst < 10 and strictness < 1000 else 1
        target = iterate.target
        cost = measure(problem, iterate.candidate).cost
        iterate = iterate.aimed_at(replace(target, smoothing=smoothing * cost / target.sizes.cost))
        iterate = _refined(iterate, fixed_point, 1e-3, 3e-3)
        readings = [{index: read_arcs(iterate, index, singular) for index in linear} for singular in (False, True)]
        for arcs in readings[: 1 + (readings[0] != readings[1] and smoothing < 0.1)]:
            if any(len(found) > 12 * len(problem.timeline.edges) for found in arcs.values()):
                continue
            fine = (
                iterate
                if settings.mesh is not None
                else split(
                    iterate,
                    parts_needed(
                        integration_ratio(iterate, settings.tol / strictness),
                        control_ratio(iterate, settings.tol) * (not problem.is_linear.all()),
                    ),
                )
            )
            with suppress(Stopped, NumericalError):
                exact = SwitchingProblem(fine, arcs, inner).solve()
                # The conditions also hold at a saddle, which would cost more than the smoothed policy does.
                reference = fine.aimed_at(exact.target).merit
                if exact.merit <= reference + 1e-4 * abs(reference) and check(exact, settings.tol, attempt):
                    attempt.notes.append(
                        f"Arcs found by continuation to a quadratic weight of {smoothing:g}, then solved exactly."
                    )
                    return
    raise Stopped("no arcs that it tried met the conditions", iterate)


def solve_by_sweep(
    problem: Problem, settings: IndirectSettings, deadline: Deadline, start: Start | None = None
) -> Attempt:
    attempt, linear = Attempt(), problem.is_linear.any()
    if reason := obstacle(problem):
        return refuse(attempt, _NAME, reason)
    if not np.isfinite(problem.highest - problem.lowest)[problem.is_linear].all():
        return refuse(attempt, _NAME, "a control enters linearly and lacks a bound, so H has no minimum")
    limit = settings.max_iterations or (500 if settings.relaxation else 4000)
    fixed_point = FixedPoint(settings, deadline, attempt, limit, moves_end=problem.model.time.is_free)
    try:
        with np.errstate(all="ignore"):
            iterate = first_iterate(problem, settings, RungeKutta(problem.form.symbols), first_guess(problem, start))
            (_linear_controls if linear else _smooth_controls)(fixed_point.stable(iterate), fixed_point)
    except Stopped as stop:
        singular = [
            name
            for index, name in enumerate(problem.model.controls)
            if problem.is_linear[index] and _lingers(stop.iterate, index)
        ]
        if singular and not deadline.passed and not (settings.relaxation or settings.max_iterations):
            reason = f"{', '.join(singular)} seems to have a singular arc, where H does not settle it, and {stop}"
            return refuse(attempt, _NAME, reason)
        give_up(stop, _NAME, settings, deadline, attempt)
    except NumericalError as error:
        attempt.end("failed", str(error))
    return settle_path_rows(problem, attempt, _NAME)


def _lingers(iterate: Iterate, index: int) -> bool:
    from ocp.indirect.switching import read_arcs

    return any(arc.kind == "singular" for arc in read_arcs(iterate, index, singular=True))
