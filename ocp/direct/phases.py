"""The arcs of controls that enter linearly: read off a survey, then imposed with movable junctions.

A survey holds such controls constant on each interval. That cannot ring, and shows the arcs; the
junctions then become knots, so that the NLP itself places them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ocp.direct.layout import AT_LOWER, AT_UPPER, NODAL, REDUCED
from ocp.direct.review import Review
from ocp.model.parts import Array
from ocp.optimality.arcs import Arc, Kind, merged, runs
from ocp.optimality.problem import Problem

_AT_BOUND = 1e-4
_ACTIVE = 1e-5
_BLURRED = 2  # a switch may leave this many intervals between the bounds


@dataclass(frozen=True)
class Phases:
    arcs: dict[int, list[Arc]]
    active_rows: frozenset[int]
    entries: tuple[tuple[int, float], ...] = ()  # rows on states, and when a boundary arc reaches each

    @property
    def junctions(self) -> Array:
        return np.unique([arc.start for arcs in self.arcs.values() for arc in arcs[1:]])

    def moved(self, old: Array, new: Array) -> Self:
        """With the times `old` carried to `new`; arcs left without length are dropped."""

        def carry(time: float) -> float:
            return float(np.interp(time, old, new))

        arcs = {
            index: merged([Arc(arc.kind, carry(arc.start), carry(arc.end)) for arc in found], 0)
            for index, found in self.arcs.items()
        }
        starts = {arc.start for found in arcs.values() for arc in found if arc.kind == "boundary"}
        entries = tuple((row, carry(time)) for row, time in self.entries if carry(time) in starts)
        return replace(self, arcs=arcs, entries=entries)

    def modes(self, problem: Problem, middles: Array) -> Array:
        modes = np.full((len(middles), problem.control_count), NODAL)
        following = np.zeros(len(middles), int)
        for index, arcs in self.arcs.items():
            kinds = np.array([arc.kind for arc in arcs])[np.searchsorted([arc.start for arc in arcs[1:]], middles)]
            mixed = any(index in problem.rows[row].controls for row in self.active_rows)
            # Pinning a control that a mixed row also holds would leave that row's multiplier arbitrary.
            if not mixed:
                modes[kinds == "lower", index], modes[kinds == "upper", index] = AT_LOWER, AT_UPPER
            modes[kinds == "singular", index] = REDUCED
            # Each active row settles one control; any further one is singular along the boundary.
            following += kinds == "boundary"
            modes[(kinds == "boundary") & (following > len(self.active_rows)), index] = REDUCED
        return modes


def _without_strays(flags: Array) -> Array:
    """Flip single entries that differ from both neighbours."""
    flags = flags.copy()
    flags[1:-1] |= flags[:-2] & flags[2:]
    flags[1:-1] &= flags[:-2] | flags[2:]
    return flags


def _survey_arcs(review: Review, index: int, binding: Array) -> list[Arc]:
    samples, edges, size = review.samples, review.edges, review.sizes.controls[index]
    values, lower, upper = (review.by_interval(v[:, index]) for v in (samples.controls, samples.lower, samples.upper))
    kinds = np.full(review.count, "singular", object)
    kinds[(upper - values).min(axis=1) < _AT_BOUND * size] = "upper"
    kinds[(values - lower).min(axis=1) < _AT_BOUND * size] = "lower"
    free = kinds == "singular"
    # The first interval of a singular arc overshoots, and the second may then touch a bound.
    free[1:-1] |= free[:-2] & free[2:]
    kinds[free] = "singular"
    values, times = values.mean(axis=1), edges.copy()
    for first, last in runs(free):
        before, after = kinds[max(first - 1, 0)], kinds[min(last, review.count - 1)]
        if last - first <= _BLURRED and {before, after} == {"lower", "upper"}:
            share = (values[first:last] - values[last]) / (values[first - 1] - values[last])
            times[first : last + 1] = edges[first] + np.clip(share, 0, 1) @ np.diff(edges[first : last + 1])
            kinds[first:last] = after
            continue
        bound = _without_strays(binding[first:last])
        bound[:1], bound[-1:] = bound[:3].max(), bound[-3:].max()
        kinds[first:last][bound] = "boundary"
        if last - first > 2 * _BLURRED:
            for edge, outer, cell, inner, sign in (
                (first, first - 1, first, first + 2, 1),
                (last, last, last - 1, last - 3, -1),
            ):
                if 0 < edge < review.count and values[outer] != values[inner]:
                    share = np.clip((values[cell] - values[inner]) / (values[outer] - values[inner]), 0, 0.95)
                    times[edge] += sign * share * (edges[cell + 1] - edges[cell])
    labels: list[Kind] = kinds.tolist()
    return merged([Arc(kind, float(times[k]), float(times[k + 1])) for k, kind in enumerate(labels)], 0)


def read_survey(review: Review) -> Phases:
    problem = review.problem
    active = review.by_interval(review.samples.excess).max(axis=1) > -_ACTIVE
    active &= ~problem.is_implied
    middles = (review.edges[:-1] + review.edges[1:]) / 2
    arcs, entries = {}, {}
    for index in np.flatnonzero(problem.is_linear).tolist():
        limits = [row.control is None and (index in row.controls or not row.controls) for row in problem.rows]
        arcs[index] = _survey_arcs(review, index, (active & np.array(limits, bool)).any(axis=1))
        for arc in arcs[index][1:]:
            during = active[(middles > arc.start) & (middles < arc.end)]
            for number, row in enumerate(problem.rows):
                if arc.kind == "boundary" and not row.controls and len(during) > 2 and during[:4, number].mean() > 0.6:
                    entries[number, arc.start] = None
    return Phases(arcs, frozenset(np.flatnonzero(active.any(axis=0)).tolist()), tuple(entries))
