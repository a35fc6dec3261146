"""Everything that fixes one NLP, whichever back end writes it down: mesh, unknowns, rows and scales."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ocp.direct.mesh import Mesh
from ocp.direct.schemes import Scheme
from ocp.model.parts import Array
from ocp.optimality.candidate import Candidate
from ocp.optimality.problem import Mask, Problem
from ocp.optimality.samples import terminal_of
from ocp.optimality.sizes import Sizes
from ocp.simulation.piecewise import Steps

# How a control is represented on an interval.
NODAL, REDUCED, STRAIGHT, CONSTANT, AT_LOWER, AT_UPPER = range(6)

# Compartments may dip this far below zero, relative to their local size. With no bound the solver
# reaches poles such as that of x/(1 + b*x), or cures an epidemic with negative cases. A bound at exactly
# zero would bind where a polynomial follows a steep rise from, or decay to, nothing.
_GUARD = 1e-4
_STEEP_GUARD = 0.05
_EASED = 0.05  # of a control's size


@dataclass(frozen=True)
class ControlUnknowns:
    """`to_nodes @ unknowns` gives the controls, ordered by interval, node and control."""

    to_nodes: Any
    owner: Array  # the control that each unknown belongs to
    guess: Array
    lower: Array
    upper: Array
    steps: Array  # a row for each rate limit: the earlier and the later unknown
    step_intervals: Array  # the interval whose length each limit grows with, or -1
    step_rates: Array  # the change allowed per unit of that length, or in all


@dataclass(frozen=True)
class Layout:
    problem: Problem
    scheme: Scheme
    mesh: Mesh
    guess: Candidate
    sizes: Sizes
    modes: Array  # [interval, control]
    following: Mask  # [interval, row]: where a phase holds a path row at its limit
    is_rough: bool = False  # a first mesh, solved only closely enough to show where the next should be fine
    eases_bounds: bool = False  # whether to move aside the bounds that the guess does not press against

    @property
    def reduced_fractions(self) -> Array:
        """Two degrees below the states, a control cannot ring: the quadrature then sees what ringing costs."""
        return np.linspace(0, 1, min(self.scheme.degree - 1, 3)) if self.scheme.degree > 2 else np.array([0.5])

    @cached_property
    def nodes(self) -> Steps:
        return Steps(self.mesh.edges, self.scheme.nodes)

    @cached_property
    def state_guess(self) -> Array:
        """At the start, then at the support points after the first of each interval."""
        values = self.guess.states.on(Steps(self.mesh.edges, self.scheme.support[1:]))
        return np.vstack([self.problem.initial, values.reshape(-1, self.problem.state_count)])

    @cached_property
    def interval_scales(self) -> Array:
        """Each state's size on each interval. Compartments have a local one, as they may span many decades."""
        return local_sizes(self.problem, self.guess, self.sizes, self.mesh.edges)

    @cached_property
    def state_scales(self) -> Array:
        scales = np.repeat(self.interval_scales, len(self.scheme.support) - 1, axis=0)
        return np.vstack([scales[:1], scales])

    @cached_property
    def state_bounds(self) -> tuple[Array, Array]:
        steps = Steps(self.mesh.edges, np.array([0, 0.5, 1]))
        sizes = np.abs(self.guess.states.on(steps))
        largest = sizes.max(axis=1)
        margin = largest * np.where(sizes.min(axis=1) < 0.01 * largest, _STEEP_GUARD, _GUARD)
        # A bound close to an emptied compartment would put the barrier's own force into its costate.
        clear = 1e-2 * np.minimum(self.sizes.states, 0.1 * _telling_sizes(self.guess, self.sizes, steps))
        empty = np.maximum.accumulate(largest) <= 1e-10 * self.sizes.states
        margin += np.where(empty | (not self.is_rough), clear, 1e-8 * self.interval_scales)
        margin = np.repeat(margin, len(self.scheme.support) - 1, axis=0)
        lower = np.where(self.problem.is_compartment, -np.vstack([margin[:1], margin]), -np.inf)
        upper = np.full_like(lower, np.inf)
        lower[0] = upper[0] = self.problem.initial
        return lower, upper

    @cached_property
    def path_fractions(self) -> Array:
        """The points of an interval at which path rows may be imposed: its two ends and its nodes."""
        return np.union1d(self.scheme.nodes, [0, 1])

    @cached_property
    def imposed(self) -> Mask:
        """[interval, point, row]: no more often than needed, since repeated rows make multipliers erratic."""
        problem, fractions = self.problem, self.path_fractions
        imposed = np.zeros((self.mesh.count, len(fractions), len(problem.rows)), bool)
        after_jump = self.mesh.begins_at(problem.timeline.edges[1:-1])
        for index, row in enumerate(problem.rows):
            if problem.is_implied[index]:
                continue
            imposed[:, np.isin(fractions, self.scheme.nodes), index] = True
            if row.controls:
                sparse_control = (self.modes[:, row.controls] != NODAL).all(axis=1) & (not row.is_equality)
                imposed[sparse_control, 0, index] = imposed[sparse_control, -1, index] = True
            else:
                imposed[:, 0, index] = after_jump & row.varies
        return imposed

    @cached_property
    def tight(self) -> Mask:
        """Those of `imposed` that are equalities."""
        tight = np.zeros_like(self.imposed)
        tight[:, :, [row.is_equality for row in self.problem.rows]] = True
        tight[:, np.isin(self.path_fractions, self.scheme.nodes)] |= self.following[:, None]
        # A row on states is continuous, so it must be at its limit already where a movable arc begins.
        entering = self.following[1:] & self.mesh.begins_at(self.mesh.knots)[1:, None]
        tight[:-1, -1] |= entering & np.array([not row.controls for row in self.problem.rows], bool)
        return tight & self.imposed

    @cached_property
    def controls(self) -> ControlUnknowns:
        return _control_unknowns(self)


def _telling_sizes(candidate: Candidate, sizes: Sizes, steps: Steps) -> Array:
    """How much of each state is worth the whole cost: a few cases that will regrow matter, however few."""
    return sizes.cost / (np.abs(candidate.costates.on(steps)).max(axis=1) + 1e-100)


def local_sizes(problem: Problem, candidate: Candidate, sizes: Sizes, edges: Array, floor: float = 0.01) -> Array:
    """For compartments, the size on each interval, but at least `floor` of the greatest so far."""
    steps = Steps(edges, np.array([0, 0.5, 1]))
    largest = np.abs(candidate.states.on(steps)).max(axis=1)
    so_far = np.maximum.accumulate(largest)
    least = np.where(so_far > 1e-10 * sizes.states, np.maximum(floor * so_far, 1e-7 * sizes.states), sizes.states)
    local = np.maximum(largest, np.minimum(least, 10 * floor * _telling_sizes(candidate, sizes, steps)))
    return np.where(problem.is_compartment, local, sizes.states)


def _shapes(layout: Layout, index: int) -> list[tuple[Array, Array, Array]]:
    """Groups of intervals, the fractions at which a control has unknowns there, and those unknowns' numbers."""
    problem, mesh, scheme = layout.problem, layout.mesh, layout.scheme
    every = np.arange(mesh.count)
    if index in problem.periods:
        period = np.searchsorted(problem.periods[index], mesh.middles) - 1
        return [(every, np.array([0.5]), period[:, None])]
    if index in problem.rates:
        return [(every, np.array([0.0, 1.0]), np.column_stack([every, every + 1]))]
    modes = layout.modes[:, index]
    straight = np.array([0.0, 1.0] if scheme.degree > 1 else [0.5])
    points = [scheme.nodes, layout.reduced_fractions, straight, np.array([0.5])]
    group = np.minimum(modes, CONSTANT)
    counts = np.array([len(fractions) for fractions in points])[group]
    shared = (group == 0) & (np.roll(group, 1) == 0) & ~mesh.begins_at(mesh.anchors) & scheme.shares_ends
    first = np.cumsum(counts - shared) - counts
    return [
        (every[group == number], fractions, first[group == number, None] + np.arange(len(fractions)))
        for number, fractions in enumerate(points)
        if (group == number).any()
    ]


def _basis(fractions: Array, nodes: Array) -> Array:
    """The share of each unknown at each node. Bernstein's basis keeps a curve within the bounds of its unknowns."""
    if np.array_equal(fractions, nodes):
        return np.eye(len(nodes))
    degree = len(fractions) - 1
    return np.column_stack([math.comb(degree, k) * nodes**k * (1 - nodes) ** (degree - k) for k in range(degree + 1)])


def _eased(layout: Layout, to_nodes: Any, owner: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Where an optimum only tends to a bound, as at the end of an epidemic, IPOPT closes in by just half in
    each iteration. With that bound moved aside it converges at once, and the policy is clipped in any case."""
    problem, guess, nodes = layout.problem, layout.guess, layout.nodes
    times = nodes.times.ravel()
    controls, size = guess.policy.values(problem.timeline, times), layout.sizes.controls[owner]
    point = (
        guess.states(times),
        problem.timeline.inputs(times),
        guess.costates(times),
        terminal_of(problem, guess).weights[None],
    )
    gradient, curvature = problem.form.survey(len(times), times, *point, 0, controls)[1:3]
    with np.errstate(all="ignore"):
        wanted = to_nodes.T @ np.where(curvature > 0, controls - gradient / curvature, np.nan).ravel()
    free = (wanted > lower - 1e-5 * size) & (wanted < upper + 1e-5 * size) & (lower < upper) & ~problem.is_fixed[owner]
    # Only the bound on the side of doing nothing: beyond the other, a factor such as 1 - u turns negative.
    idle = np.abs(lower) <= np.abs(upper)
    return lower - _EASED * size * (free & idle), upper + _EASED * size * (free & ~idle)


def _control_unknowns(layout: Layout) -> ControlUnknowns:
    problem, mesh, degree = layout.problem, layout.mesh, layout.scheme.degree
    widths, middles = np.diff(mesh.edges), mesh.middles
    lowest, highest = (bound.copy() for bound in problem.bounds(middles))
    for number, row in enumerate(problem.rows):
        if row.control is not None and row.constraint.relation == ">=":  # a moving bound is a path row instead
            lowest[:, row.control] = -np.inf
        elif row.control is not None:
            highest[:, row.control] = np.inf
        elif row.controls:  # a row that is followed may coincide with a bound, which would then share its price
            followers = layout.following[:, number, None] & (layout.modes == NODAL) & problem.is_linear
            highest[followers] += 1e-6 * np.broadcast_to(layout.sizes.controls, followers.shape)[followers]
    lowest, highest = (
        np.where(layout.modes == AT_UPPER, highest, lowest),
        np.where(layout.modes == AT_LOWER, lowest, highest),
    )

    triplets, columns, steps, total = [np.empty((3, 0))], [np.empty((4, 0))], [np.empty((4, 0))], 0
    for index in range(problem.control_count):
        shapes = _shapes(layout, index)
        count = 1 + max(int(numbers.max()) for _, _, numbers in shapes)
        sums, hits, lower, upper = np.zeros(count), np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf)
        for intervals, fractions, numbers in shapes:
            basis = _basis(fractions, layout.scheme.nodes)
            node, point = np.nonzero(basis)
            rows = (intervals[:, None] * degree + node) * problem.control_count + index
            values = np.broadcast_to(basis[node, point], rows.shape)
            triplets.append(np.array([values.ravel(), rows.ravel(), total + numbers[:, point].ravel()]))
            times = mesh.edges[intervals, None] + widths[intervals, None] * fractions
            # Just inside the interval, so that a jump of the guess at an edge is taken on the right side.
            guessed = layout.guess.policy.values(problem.timeline, times + 1e-7 * (middles[intervals, None] - times))
            sums += np.bincount(numbers.ravel(), guessed[..., index].ravel(), count)
            hits += np.bincount(numbers.ravel(), minlength=count)
            np.maximum.at(lower, numbers, np.broadcast_to(lowest[intervals, index, None], numbers.shape))
            np.minimum.at(upper, numbers, np.broadcast_to(highest[intervals, index, None], numbers.shape))
        if (lower > upper).any():
            name = list(problem.model.controls)[index]
            raise problem.model.names.entries[name].error(
                "its bounds jump further than hold or max_rate lets it follow", "Let the bounds overlap at each jump."
            )
        columns.append(np.array([np.full(count, index), np.clip(sums / hits, lower, upper), lower, upper]))
        if index in problem.rates:
            earlier, rate = np.arange(count - 1), problem.rates[index]
            held = index in problem.periods
            rates = rate * np.diff(problem.periods[index])[: count - 1] if held else np.full(count - 1, rate)
            steps.append(
                np.array([total + earlier, total + earlier + 1, np.full(count - 1, -1) if held else earlier, rates])
            )
        total += count

    values, rows, numbers = np.hstack(triplets)
    shape = (mesh.count * degree * problem.control_count, total)
    to_nodes = sparse.csr_array((values, (rows.astype(int), numbers.astype(int))), shape)
    (owner, guess, lower, upper), limits = np.hstack(columns), np.hstack(steps)
    if layout.is_rough:
        # From a perfectly symmetric start, Newton's method would stay on a saddle point.
        nudges = np.random.default_rng(0).uniform(0, 0.01, len(guess)) * layout.sizes.controls[owner.astype(int)]
        guess = np.clip(guess + nudges, lower, upper)
    if layout.eases_bounds:
        lower, upper = _eased(layout, to_nodes, owner.astype(int), lower, upper)
    return ControlUnknowns(
        to_nodes, owner.astype(int), guess, lower, upper, limits[:2].T.astype(int), limits[2].astype(int), limits[3]
    )
