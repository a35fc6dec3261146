"""The direct method: solve, estimate the error, refine, until the certificate passes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ocp import progress
from ocp.direct.casadi_backend import CasadiTranscription
from ocp.direct.discrete import Discrete, to_candidate
from ocp.direct.drivers import run_ipopt
from ocp.direct.failures import unbounded_message, undefined_message
from ocp.direct.guesses import first_guesses, shooting_guess
from ocp.direct.ipopt import Answer, default_options
from ocp.direct.layout import Layout
from ocp.direct.nlp import Nlp
from ocp.direct.planner import Planner
from ocp.direct.review import Review
from ocp.direct.schemes import Scheme
from ocp.errors import NumericalError
from ocp.model.parts import Array
from ocp.optimality.attempt import Attempt, Deadline, Start, simulated
from ocp.optimality.candidate import Candidate
from ocp.optimality.certificate import certify
from ocp.optimality.problem import Problem

_MOST_ROUNDS = 36
_MOST_STRICTNESS = 5000
_MOST_UNKNOWNS = 150_000
_MOST_EFFORT = 3_000_000  # unknowns times IPOPT iterations, after the first six NLPs


class Transcription(Protocol):
    nlp: Nlp

    def guessed_multipliers(self) -> Array: ...
    def read(self, answer: Answer) -> Discrete: ...


@dataclass(frozen=True)
class DirectSettings:
    tol: float
    scheme: Scheme
    solver: str = "ipopt"
    transcribe: Callable[[Layout], Transcription] = CasadiTranscription
    mesh: int | Array | None = None  # a number of equal intervals, or their edges; no refinement then
    ipopt: Mapping[str, Any] = field(default_factory=dict)


class Refinement:
    """One run of the direct method from one guess."""

    def __init__(self, problem: Problem, settings: DirectSettings, deadline: Deadline, attempt: Attempt) -> None:
        self.problem, self.settings, self.deadline, self.attempt = problem, settings, deadline, attempt
        self.planner = Planner(problem, settings.scheme)
        self.latest: Candidate | None = None
        self._effort, self._may_shoot = 0, True

    def solve_layout(self, layout: Layout, barrier: float | None) -> Candidate | Answer:
        """The candidate of one NLP, or IPOPT's answer if it has none. `barrier` is that of a warm start."""
        settings, label = self.settings, f"mesh {len(self.attempt.history) + 1}, {layout.mesh.count} intervals"
        progress.report(label)
        transcription = settings.transcribe(layout)
        tol = float(np.clip(settings.tol * (1e-3 if layout.eases_bounds else 1e-4), 1e-13, 1e-9))
        tol = 1e-7 if layout.is_rough else tol
        sharp = self.planner.stage in ("phases", "free")
        careful = {
            "mu_init": 0.1,
            "mu_strategy": "monotone",
            "mumps_scaling": 77,
            "nlp_scaling_method": "gradient-based",
        }
        # Mehrotra's probing saves iterations on easy problems, and loses many on hard ones.
        quick = {"mu_oracle": "probing"} if self.problem.is_plain else {}
        tries = [(barrier, {"max_iter": 150, **quick})] * (barrier is not None) + [(None, {}), (None, careful)]
        if layout.is_rough and self._may_shoot:  # shooting is the better second try
            tries = [(barrier, {"max_iter": 40 if self.problem.is_plain else 150})]
        if self.problem.kinks:  # cycling at a kink does not end, whatever the options
            tries = [(start, {"max_iter": 120}) for start, _ in tries[:2] if start is barrier]
        for start, extra in tries:
            options = default_options(tol, start, sharp, self.problem.is_wide) | extra | dict(settings.ipopt)
            if self.deadline.seconds is not None:
                options["max_wall_time"] = max(self.deadline.remaining, 1e-3)
            multipliers = None if start is None else transcription.guessed_multipliers()
            answer = run_ipopt(settings.solver, transcription.nlp, options, multipliers, label)
            self.attempt.iterations += answer.iterations
            self._effort += answer.iterations * len(answer.values) * (len(self.attempt.history) > 5)
            row = {"intervals": layout.mesh.count, "iterations": answer.iterations, "ipopt": answer.name}
            if answer.ending == "converged":
                candidate = to_candidate(layout, transcription.read(answer))
                self.attempt.history.append(row | {"objective": self.problem.sign * candidate.cost})
                return candidate
            self.attempt.history.append(row | {"objective": None})
            if answer.ending == "out of time" or (start is None and answer.ending in ("infeasible", "unbounded")):
                break
        self._explain(layout, transcription.read(answer), answer)
        return answer

    def _explain(self, layout: Layout, reached: Discrete, answer: Answer) -> None:
        if answer.ending == "out of time" and self.deadline.seconds is not None:
            self.attempt.end("out of time", self.deadline.message)
            return
        self.attempt.end(answer.ending, answer.message)
        with np.errstate(all="ignore"):
            candidate = to_candidate(layout, reached)
            if answer.ending == "unbounded" or candidate.cost < layout.guess.cost - 1e8 * layout.sizes.cost:
                self.attempt.end("unbounded", unbounded_message(self.problem, candidate, layout))
            elif answer.ending in ("failed", "stalled") and (
                term := undefined_message(self.problem, candidate, layout)
            ):
                self.attempt.end("failed", f"{term}. {answer.message}")

    def _misleads(self, rough: Candidate | Answer) -> bool:
        """Whether a first solution owes much of its cost to the errors of its mesh."""
        if isinstance(rough, Answer):
            return rough.ending in ("stalled", "failed")
        if not self.problem.is_compartment.any():
            return False
        try:
            return abs(simulated(self.problem, rough.policy).cost - rough.cost) > 0.03 * abs(rough.cost)
        except NumericalError:
            return True

    def check(self, candidate: Candidate) -> bool:
        try:
            verdict = certify(self.problem, candidate, self.settings.tol)
        except NumericalError as error:
            self.attempt.end("failed", f"the policy found could not be checked: {error}")
            return False
        self.attempt.keep_if_better(verdict)
        self.attempt.end("converged")
        return verdict.certificate.passed

    def on_fixed_mesh(self, guess: Candidate) -> None:
        mesh, start = self.settings.mesh, self.problem.start
        edges = np.linspace(start, guess.end, mesh + 1) if isinstance(mesh, int) else np.asarray(mesh)
        edges = start + (edges - start) * (guess.end - start) / (edges[-1] - start)
        found = self.solve_layout(self.planner.fixed(guess, edges), None)
        if isinstance(found, Candidate):
            self.latest = found
            self.check(found)

    def run(self, layout: Layout, barrier: float | None = None) -> None:
        """Refine from `layout` until the certificate passes, or nothing more helps."""
        planner, strictness, recoveries, checked = self.planner, 1.0, 0, self.latest
        for _ in range(_MOST_ROUNDS):
            hopeful = (
                barrier is not None
                and not layout.is_rough
                and strictness == 1
                and planner.rounds < 5
                and not recoveries
            )
            if hopeful and self.problem.is_plain and not layout.scheme.shares_ends:
                layout = replace(layout, eases_bounds=True)
            found = self.solve_layout(layout, barrier)
            if layout.is_rough and self._may_shoot and self._misleads(found):
                self._may_shoot = False
                if better := shooting_guess(self.problem, layout.guess, self.deadline):
                    layout, barrier = planner.first(better, fineness=1.5), 1e-5 if self.problem.is_plain else None
                    continue
                if isinstance(found, Answer):
                    continue
            if isinstance(found, Answer):
                if found.ending == "infeasible" and planner.stage != "phases" and planner.ends.can_move(layout.mesh, 1):
                    layout, barrier = planner.with_other_end(layout, layout.guess, 1), None
                    continue
                recoveries += 1
                if recoveries > 3 or found.ending in ("out of time", "unbounded") or self.latest is None:
                    break
                layout, barrier = planner.after_failure(layout, self.latest), None
                continue
            self.latest, review = found, Review(layout, found, self.settings.tol)
            accurate = review.worst * strictness < 3
            if (
                not layout.is_rough
                and planner.is_settled(review)
                and (accurate or (planner.rounds > 3 and review.worst < 300))
            ):
                checked = found
                if self.check(found):
                    return
                if self.attempt.ending == "failed":
                    break
                strictness *= 4 if accurate else 1
            if self.deadline.passed:
                self.attempt.end("out of time", self.deadline.message)
                break
            if strictness > _MOST_STRICTNESS or self._effort > _MOST_EFFORT or _is_too_large(layout):
                break
            barrier = 1e-8 if review.worst < 1e5 and planner.stage == "smooth" and not self.problem.rows else 1e-6
            layout = planner.next(review, strictness)
            barrier = barrier if layout.guess is found else None
        if self.latest is not None and self.latest is not checked and self.attempt.ending != "unbounded":
            ending, message = self.attempt.ending, self.attempt.message
            if not self.check(self.latest) and ending in ("out of time", "infeasible"):
                self.attempt.end(ending, message)


def _is_too_large(layout: Layout) -> bool:
    problem, mesh = layout.problem, layout.mesh
    unknowns = mesh.count * layout.scheme.degree * (problem.state_count + problem.control_count)
    return unknowns > _MOST_UNKNOWNS or mesh.count * layout.scheme.degree > 4000 + 12 * len(mesh.anchors)


def solve_direct(problem: Problem, settings: DirectSettings, deadline: Deadline, start: Start | None = None) -> Attempt:
    attempt = Attempt()
    guesses = iter([start.guess]) if start else first_guesses(problem)
    try:
        for number, guess in enumerate(guesses):
            refinement = Refinement(problem, settings, deadline, attempt)
            if settings.mesh is not None:
                refinement.on_fixed_mesh(guess)
            elif start and start.arcs is not None:
                refinement.latest = guess
                refinement.run(refinement.planner.like(guess, start.arcs), barrier=1e-7)
            else:
                refinement.run(refinement.planner.first(guess, fineness=1 + number))
            if (
                attempt.verdict
                or attempt.ending in ("out of time", "unbounded")
                or ((attempt.ending == "infeasible" or problem.kinks) and number)
            ):
                break
    except NumericalError as error:
        attempt.end("failed", str(error))
    return attempt
