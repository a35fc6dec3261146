"""The next layout, from what the last solution showed."""

from dataclasses import dataclass

import numpy as np

from ocp.direct.layout import AT_LOWER, CONSTANT, NODAL, Layout
from ocp.direct.mesh import Mesh, equidistribute, with_points
from ocp.direct.phases import Phases, read_survey
from ocp.direct.review import Review
from ocp.direct.schemes import Scheme
from ocp.model.parts import Array
from ocp.model.timeline import distinct
from ocp.optimality.arcs import Arc
from ocp.optimality.candidate import Candidate
from ocp.optimality.problem import Problem
from ocp.optimality.sizes import Sizes, measure

_FIRST_INTERVALS = 10
_SURVEY_INTERVALS = 48
_MOST_PARTS = 6.0
_SURVEY_ROUNDS = 2
_MOST_SURVEYS = 3
_MERGED = 1e-4  # of the horizon: knots that the NLP pushes this close together are one


@dataclass
class Planner:
    problem: Problem
    scheme: Scheme
    phases: Phases | None = None
    rounds: int = 0
    surveys: int = 0
    survey_rounds: int = 0

    @property
    def has_linear(self) -> bool:
        return bool(self.problem.is_linear.any())

    @property
    def is_surveying(self) -> bool:
        """Whether the arcs of linear controls are still to be imposed."""
        return self.has_linear and self.phases is None and self.surveys < _MOST_SURVEYS

    def first(self, guess: Candidate, fineness: float = 1.0) -> Layout:
        """A coarse mesh, denser where the integrator took short steps along the guess."""
        edges = guess.states.edges
        count, shares = len(edges) - 1, np.diff(edges) / (edges[-1] - edges[0])
        even = _SURVEY_INTERVALS if self.has_linear or self.problem.rates else _FIRST_INTERVALS / 2
        following = np.clip(count / 8, _FIRST_INTERVALS / 2, 80)
        parts = (even * shares + following / count) * fineness * max(1, 4 / self.scheme.degree)
        return self.layout(guess, measure(self.problem, guess), edges, parts)

    def like(self, guess: Candidate, arcs: list[list[Arc]]) -> Layout:
        """The mesh and the arcs of a similar problem's optimum."""
        edges, sizes = guess.states.edges, measure(self.problem, guess)
        if self.has_linear:
            return self.first(guess)
        bends = np.array([arc.start for found in arcs for arc in found[1:]])
        return self.layout(guess, sizes, edges, np.ones(len(edges) - 1), bends)

    def fixed(self, guess: Candidate, edges: Array) -> Layout:
        """The user's own mesh, with the breakpoints added."""
        anchors = self.problem.breakpoints(guess.end)
        return self._layout(
            guess, measure(self.problem, guess), with_points(anchors, edges, 1e-9 * np.ptp(edges)), anchors
        )

    def layout(self, guess: Candidate, sizes: Sizes, edges: Array, parts: Array, wanted: Array | None = None) -> Layout:
        anchors = self.problem.breakpoints(guess.end)
        span = guess.end - self.problem.start
        if self.phases:
            junctions = self.phases.junctions
            anchors = with_points(anchors, junctions, 1e-6 * span)
            nearest = anchors[np.abs(anchors[:, None] - junctions).argmin(axis=0)]
            ends = [self.problem.start], [guess.end]
            self.phases = self.phases.moved(
                np.concatenate([ends[0], junctions, ends[1]]), np.concatenate([ends[0], nearest, ends[1]])
            )
            anchors = distinct(np.append(self.problem.timeline.edges, self.phases.junctions), *anchors[[0, -1]])
        required = anchors if wanted is None else with_points(anchors, wanted, 1e-6 * span)
        return self._layout(guess, sizes, equidistribute(edges, parts, required), anchors)

    def _layout(self, guess: Candidate, sizes: Sizes, edges: Array, anchors: Array) -> Layout:
        mesh = Mesh(edges, anchors, *self._knots(anchors))
        if self.phases:
            modes = self.phases.modes(self.problem, mesh.middles)
        else:
            modes = np.tile(np.where(self.problem.is_linear, CONSTANT, NODAL), (mesh.count, 1))
        modes[:, self.problem.is_tied | self.problem.is_fixed] = CONSTANT
        modes[
            :,
            [
                row.control
                for row in self.problem.rows
                if row.control is not None and self.problem.is_fixed[row.control]
            ],
        ] = NODAL
        entries = tuple(entry for entry in self.phases.entries if entry[1] in mesh.knots) if self.phases else ()
        return Layout(self.problem, self.scheme, mesh, guess, sizes, modes, entries)

    def _knots(self, anchors: Array) -> tuple[Array, Array]:
        """The anchors that may move, and how far: never past each other."""
        horizon, breakpoints = self.problem.model.time, self.problem.timeline.edges
        near = 1e-9 * (horizon.end - horizon.start)
        free = np.abs(anchors - breakpoints[self.problem.timeline.piece(anchors + near)]) > near
        free[-1] = horizon.is_free
        reach = np.where(free, 0.48, 0.9999)
        gaps = np.diff(anchors)
        lower, upper = anchors - np.append(0, gaps * reach[:-1]), anchors + np.append(gaps * reach[1:], np.inf)
        lower[-1] = max(lower[-1], horizon.earliest_end)
        upper[-1] = breakpoints[self.problem.timeline.piece(anchors[-1] - near) + 1]
        return anchors[free], np.column_stack([lower, upper])[free]

    def pressed_knots(self, review: Review) -> Array:
        """For each knot, -1 or 1 if it ended on its lower or upper limit, else 0."""
        mesh = review.layout.mesh
        reached = np.interp(mesh.knots, mesh.edges, review.edges)
        lower, upper = mesh.knot_limits.T
        close = 1e-4 * (upper - lower)
        return 1.0 * (reached > upper - close) - 1.0 * (reached < lower + close)

    def is_settled(self, review: Review) -> bool:
        """Whether the layout itself held nothing back."""
        mesh, horizon = review.layout.mesh, self.problem.model.time
        pressed = self.pressed_knots(review) != 0
        if horizon.is_free:
            limit = mesh.knot_limits[-1, int(self.pressed_knots(review)[-1] > 0)]
            pressed[-1] &= (
                self.phases is not None
                and horizon.earliest_end < limit < horizon.end
                and bool(np.abs(self.problem.timeline.edges - limit).min() > _MERGED * mesh.span)
            )
        return not pressed.any() and not self.is_surveying

    def next(self, review: Review, strictness: float) -> Layout:
        self.rounds += 1
        if self.phases:
            return self._with_phases(review, strictness)
        if not self.has_linear:
            return self.layout(review.candidate, review.sizes, review.edges, *self._refined(review, strictness))
        phases = read_survey(review)
        self.survey_rounds += 1
        resolved = review.state_ratio.max() < 100 or self.survey_rounds > 3 * _SURVEY_ROUNDS
        if self.is_surveying and self.survey_rounds >= _SURVEY_ROUNDS and resolved:
            self.phases = phases
            return self._from_survey(review, strictness)
        parts = np.maximum(self._state_parts(review, strictness), 1)
        if not self.is_surveying:
            parts = self._refined(review, strictness)[0]
        cells = np.clip(
            np.searchsorted(review.edges, phases.junctions)[:, None] + np.arange(-2, 1), 0, review.count - 1
        )
        parts[cells] = np.maximum(parts[cells], 3 if self.is_surveying else 1)
        wanted = None if self.is_surveying else phases.junctions
        return self.layout(review.candidate, review.sizes, review.edges, parts, wanted)

    def _state_parts(self, review: Review, strictness: float) -> Array:
        return np.minimum((2 * strictness * review.state_ratio) ** (1 / (self.scheme.degree + 1)), _MOST_PARTS)

    def _refined(self, review: Review, strictness: float) -> tuple[Array, Array]:
        """The parts for each interval, and the times that should become edges."""
        problem, degree = self.problem, self.scheme.degree
        ordinary = not (self.has_linear or problem.rates)
        for_controls = (2 * strictness * review.control_ratio) ** (1 / (2 * degree + 1) if ordinary else 0.2)
        for_limits = (strictness * review.breach_ratio) ** 0.25
        parts = np.maximum.reduce([self._state_parts(review, strictness), for_controls, for_limits])
        arcs, _ = review.structure
        bends = [
            arc.start
            for index, found in enumerate(arcs)
            if not problem.is_linear[index] and index not in problem.periods
            for arc in found[1:]
        ]
        # An interval that holds a junction is mended mostly by putting an edge there.
        cells = np.clip(np.searchsorted(review.edges, bends) - 1, 0, review.count - 1)
        position = (bends - review.edges[cells]) / np.diff(review.edges)[cells]
        holding = cells[np.abs(position - 0.5) < 0.47]
        parts[holding] = np.minimum(parts[holding], 3)
        # The first meshes may be finer than needed in places; later ones only grow, so that refinement ends.
        least = 0.6 if self.rounds <= 4 and not self.has_linear and strictness == 1 else 1
        return np.clip(parts, least, _MOST_PARTS), np.concatenate([bends, review.breach_times])

    def _from_survey(self, review: Review, strictness: float) -> Layout:
        # Short intervals on a singular arc leave its control barely determined, so those of the survey go.
        even = np.diff(review.edges) / review.samples.span * _SURVEY_INTERVALS / 2
        parts = np.maximum(self._state_parts(review, strictness), even)
        return self.layout(review.candidate, review.sizes, review.edges, parts, self._refined(review, 1)[1])

    def _with_phases(self, review: Review, strictness: float) -> Layout:
        assert self.phases is not None
        mesh, pressed = review.layout.mesh, self.pressed_knots(review)
        reached = np.interp(mesh.anchors, mesh.edges, review.edges)
        for position, side in zip(np.searchsorted(mesh.anchors, mesh.knots), pressed.astype(int), strict=True):
            if (
                0 < position < len(reached) - 1
                and abs(reached[position + side] - reached[position]) < _MERGED * mesh.span
            ):
                reached[position] = reached[position + side]
        self.phases = self.phases.moved(mesh.anchors, reached)
        parts, wanted = self._refined(review, strictness)
        pinned = (review.layout.modes[:, self.problem.is_linear] >= AT_LOWER).all(axis=1)
        accurate = review.state_ratio.max() < 30 and review.breach_ratio.max() < 30
        self.survey_rounds += 1
        wrong = accurate and review.control_ratio[pinned].sum() > 30 * review.count and not pressed.any()
        if (wrong and self.survey_rounds > _SURVEY_ROUNDS + 1) or self.survey_rounds > _SURVEY_ROUNDS + 8:
            return self.survey_again(review.candidate, review.edges, parts)
        return self.layout(review.candidate, review.sizes, review.edges, parts, wanted)

    def survey_again(self, guess: Candidate, edges: Array, parts: Array) -> Layout:
        """The arcs were misread: look again, more finely."""
        junctions = self.phases.junctions if self.phases else None
        self.phases, self.survey_rounds = None, 0
        self.surveys += 1
        even = np.diff(edges) / (edges[-1] - edges[0]) * _SURVEY_INTERVALS * (1 + self.surveys)
        return self.layout(guess, measure(self.problem, guess), edges, np.maximum(parts, even), junctions)
