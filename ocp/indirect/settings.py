"""The settings of the indirect methods, and the problems that they cannot take."""

from dataclasses import dataclass

import numpy as np

from ocp.model.parts import Array
from ocp.model.timeline import distinct
from ocp.optimality.attempt import Attempt
from ocp.optimality.problem import Problem


@dataclass(frozen=True)
class IndirectSettings:
    tol: float
    mesh: int | Array | None = None  # a number of equal steps, or their edges; no step control then
    relaxation: float | None = None  # plain relaxation with this weight, instead of acceleration
    max_iterations: int | None = None
    single_pass: bool = False

    def fixed_grid(self, problem: Problem, end: float) -> Array | None:
        if self.mesh is None:
            return None
        edges = np.linspace(0, 1, self.mesh + 1) if isinstance(self.mesh, int) else self.mesh - problem.start
        edges = problem.start + edges * (end - problem.start) / edges[-1]
        return distinct(np.append(edges, problem.timeline.edges), problem.start, end)


def obstacle(problem: Problem) -> str | None:
    """Why no sweep can solve `problem`, if that is clear in advance."""
    names = list(problem.model.controls)
    if problem.is_tied.any():
        tied = ", ".join(names[index] for index in np.flatnonzero(problem.is_tied))
        return f"hold or max_rate ties together the values of {tied}, so H cannot be minimised at each instant"
    for row in problem.rows:
        if row.peak is not None:
            return f"{row.name} acts as a constraint at all times, whose multiplier a sweep cannot find"
        if row.is_equality:
            return f"'{row.name}' is an equality at all times, whose multiplier a sweep cannot find"
    if problem.model.time.is_free and len(problem.timeline.edges) > 2:
        return "the end time is free and the model has breakpoints, so its grid cannot simply stretch"
    return None


def refuse(attempt: Attempt, method: str, reason: str) -> Attempt:
    attempt.details["applies"] = False
    return attempt.end("not applicable", f"{method} does not apply: {reason}. Use the direct method")


def settle_path_rows(problem: Problem, attempt: Attempt, method: str) -> Attempt:
    """A sweep cannot enforce a constraint at all times, so its answer stands only if it keeps them anyway."""
    if attempt.verdict is None:
        return attempt
    limit = attempt.verdict.certificate.limits.get("constraint_violation", 0)
    names = [row.name for row in problem.rows if row.control is None]
    if broken := [name for name in names if attempt.verdict.constraints[name].violation > limit]:
        listed = ", ".join(f"'{name}'" for name in broken)
        return refuse(
            attempt,
            method,
            f"the optimum without {listed} breaks it, and a sweep cannot enforce a constraint at all times",
        )
    if names:
        attempt.notes.append(f"Checked but not enforced, since this policy keeps them anyway: {', '.join(names)}.")
    return attempt
