"""Tests of one solution against the control laws, and against the sign of its switching functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.model.parts import Array
from ocp.optimality.adjoint import integrate_costates
from ocp.optimality.laws import laws_of
from ocp.optimality.minimiser import Penalised
from ocp.optimality.samples import Samples
from ocp.optimality.sizes import measure
from ocp.optimality.solution import Solution
from ocp.simulation.piecewise import at_least


@dataclass(frozen=True)
class LawResidual:
    """A closed-form law along a solution's states and costates, minus its control, over the control's range."""

    control: str
    kind: str
    times: Array
    weights: Array
    residual: Array
    #: The same for the interior Lambert-W formula with each control clipped on its own.
    clipped_separately: Array | None = None

    def summary(self) -> dict[str, Any]:
        figures = {
            "kind": self.kind,
            "rms": float(np.sqrt(self.weights @ self.residual**2)),
            "max": float(np.abs(self.residual).max()),
        }
        separate = self.clipped_separately
        return figures if separate is None else figures | {"max_if_clipped_separately": float(np.abs(separate).max())}


def law_residuals(solution: Solution) -> list[LawResidual]:
    problem, samples = solution.problem, solution.samples(at_least(solution.policy.curve.edges, 400))
    laws, controls, sizes = laws_of(problem.form.symbols), samples.controls, samples.sizes.controls
    hamiltonian = Penalised(samples.instants, controls, 0 * controls, sizes)
    constrained = {index for row in problem.rows if row.control is None for index in row.controls}
    names, weights = list(solution.model.controls), samples.quadrature / samples.span
    with np.errstate(all="ignore"):
        best, _ = laws.closed_form(hamiltonian, controls)
        interior = np.clip(laws.closed_form(hamiltonian.unbounded(), controls)[0], samples.lower, samples.upper)
    residuals = []
    for group in laws.groups:
        own = list(group.controls)
        if (
            group.kind == "other"
            or (problem.is_linear | problem.is_tied | problem.is_fixed)[own].any()
            or constrained & set(own)
        ):
            continue
        for index in own:
            exact, separate = ((law[:, index] - controls[:, index]) / sizes[index] for law in (best, interior))
            residuals.append(
                LawResidual(names[index], group.kind, samples.times, weights, exact, separate if len(own) > 1 else None)
            )
    return residuals


def switching_checks(solution: Solution) -> list[dict[str, Any]]:
    """For each arc of a linear control: its switching function has the right sign, or vanishes."""
    problem, candidate = solution.problem, solution.claimed
    if not problem.is_linear.any() or solution.certificate is None:
        return []
    sizes = measure(problem, candidate)
    costates = integrate_costates(problem, candidate, sizes, 1e-8)
    samples, checks = Samples(problem, candidate, sizes, costates.edges, costates), []
    for index, (name, arcs) in enumerate(solution.arcs.items()):
        switching = samples.switching[:, index]
        size = np.abs(switching).max() + sizes.cost / (samples.span * sizes.controls[index])
        open_box = samples.lower[:, index] < samples.upper[:, index]
        for arc in arcs if problem.is_linear[index] else ():
            inside = (samples.inside > arc.start) & (samples.inside < arc.end) & open_box
            wrong = {"lower": np.minimum(switching, 0), "upper": np.maximum(switching, 0)}.get(arc.kind, switching)
            error = float(np.sqrt(samples.quadrature[inside] @ wrong[inside] ** 2 / (arc.end - arc.start)) / size)
            expected = {"lower": "positive", "upper": "negative"}.get(arc.kind, "zero")
            passed = error <= 3 * np.sqrt(solution.certificate.tol)
            checks.append({"control": name, **vars(arc), "expected": expected, "error": error, "passed": bool(passed)})
    return checks
