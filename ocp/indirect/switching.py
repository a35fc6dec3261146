"""Exact arcs for controls that enter linearly, starting from a smoothed sweep.

The unknowns are the junction times, a polynomial on each singular arc, the multipliers and the end
time. Their conditions (the switching function vanishes; the constraints hold) are solved together.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebvander
from scipy.optimize import least_squares

from ocp.indirect.fixed_point import FixedPoint
from ocp.indirect.iterate import Iterate
from ocp.indirect.passes import Grid
from ocp.model.parts import Array
from ocp.model.timeline import distinct
from ocp.optimality.arcs import Arc, Kind, merged, runs

# A high degree can make up for misplaced junctions almost perfectly, so those are first found with lower ones.
_DEGREES = (1, 3, 7)
_SINGULAR_DEGREE = _DEGREES[-1]
_LEAST_SINGULAR_SHARE = 0.05


def read_arcs(smoothed: Iterate, index: int, singular: bool) -> list[Arc]:
    """The arcs that a smoothed control suggests. Only long interior stretches count as `singular`."""
    times, edges = smoothed.grid.times[:, 1], smoothed.grid.edges
    values, (lower, upper) = smoothed.controls[:, 1, index], (bound[:, 1, index] for bound in smoothed.grid.bounds)
    kinds = np.where(values > smoothed.centre[:, 1, index], "upper", "lower").astype(object)
    margin = 1e-3 * smoothed.target.sizes.controls[index]
    for first, last in runs((values > lower + margin) & (values < upper - margin)) if singular else ():
        if times[last - 1] - times[first] > _LEAST_SINGULAR_SHARE * np.ptp(edges):
            kinds[first:last] = "singular"
    labels: list[Kind] = kinds.tolist()
    return merged([Arc(kind, float(edges[k]), float(edges[k + 1])) for k, kind in enumerate(labels)], 0)


@dataclass
class SwitchingProblem:
    smoothed: Iterate
    arcs: dict[int, list[Arc]]
    fixed_point: FixedPoint

    def __post_init__(self) -> None:
        problem = self.problem = self.smoothed.target.problem
        self.sizes, self.start = self.smoothed.target.sizes, problem.start
        self.span = self.smoothed.end - self.start
        self.target = replace(self.smoothed.target, penalty=0.0, smoothing=0.0, frozen=problem.is_linear)
        self.singular = [(index, arc) for index, arcs in self.arcs.items() for arc in arcs if arc.kind == "singular"]
        self.latest = self.smoothed
        self.price_sizes = self.sizes.cost / self.sizes.endpoints
        times = [(arc.start - self.start) / self.span for arcs in self.arcs.values() for arc in arcs[1:]]
        # At a breakpoint the switching function jumps across zero, so a junction found there stays there.
        self._first_times = np.array(times)
        self._on_breakpoint = (
            np.abs(self.start + self.span * self._first_times[:, None] - problem.timeline.edges).min(axis=1)
            < 1e-9 * self.span
        )
        shapes = [self._first_shape(index, arc) for index, arc in self.singular]
        parts = [
            np.array(times),
            np.ravel(shapes),
            self.smoothed.prices / self.price_sizes,
            np.ones(int(problem.model.time.is_free)),
        ]
        self.guess, self._cuts = np.concatenate(parts), np.cumsum([len(part) for part in parts])[:-1]

    @staticmethod
    def _window(arc: Arc, times: Array) -> Array:
        return 2 * (times - arc.start) / (arc.end - arc.start) - 1

    def _first_shape(self, index: int, arc: Arc) -> Array:
        position = np.linspace(-0.6, 0.6, 20)
        values = self.smoothed.policy.curve(arc.start + (position + 1) / 2 * (arc.end - arc.start))[:, index]
        return np.pad(chebfit(position, values / self.sizes.controls[index], 1), (0, _SINGULAR_DEGREE - 1))

    def iterate(self, unknowns: Array) -> tuple[Iterate, Array]:
        """The sweep's iterate for these unknowns, and the residuals of their conditions."""
        problem, horizon = self.problem, self.problem.model.time
        times, shapes, prices, stretch = np.split(unknowns, self._cuts)
        end = float(np.clip(self.start + self.span * stretch.prod(), horizon.earliest_end, horizon.end))
        junctions = np.clip(
            self.start + self.span * np.where(self._on_breakpoint, self._first_times, times), self.start, end
        )
        base = self.start + (self.smoothed.grid.edges - self.start) * (end - self.start) / self.span
        target = replace(self.target, prices=prices * self.price_sizes)
        following = Iterate.following(
            target, self.latest.policy, distinct(np.append(base, junctions), self.start, end, 1e-14)
        )
        grid, controls = following.grid, following.controls.copy()
        own = np.split(junctions, np.cumsum([len(arcs) - 1 for arcs in self.arcs.values()]))
        polynomials, bases, choices = iter(shapes.reshape(-1, _SINGULAR_DEGREE + 1)), [], {}
        for (index, arcs), cuts in zip(self.arcs.items(), own, strict=False):
            which = np.searchsorted(np.maximum.accumulate(cuts), grid.steps.inside[:, 0])
            choices[index] = values = np.array([grid.bounds[arc.kind == "upper"][..., index] for arc in arcs])
            for number, arc in enumerate(arcs):
                if arc.kind == "singular":
                    basis = chebvander(self._window(arc, grid.times), _SINGULAR_DEGREE)
                    values[number] = self.sizes.controls[index] * basis @ next(polynomials)
                    bases.append((index, basis * (which == number)[:, None, None]))
            controls[..., index] = values[which, np.arange(len(which))]
        iterate = Iterate(target, grid, controls)
        if (~problem.is_linear & ~problem.is_fixed).any():
            self.latest = iterate = self.fixed_point.converge(iterate, 1e-7)

        pressure = iterate.switching * self.sizes.controls * self.span / self.sizes.cost
        residuals = [
            self._at_junctions(grid, pressure[..., index], choices[index] / self.sizes.controls[index], cuts)
            for index, cuts in zip(self.arcs, own, strict=False)
        ]
        residuals = [np.where(self._on_breakpoint, times - self._first_times, np.concatenate(residuals))]
        residuals += [np.einsum("kp,kpd->d", grid.quadrature * pressure[..., index], basis) for index, basis in bases]
        excess = iterate.unpriced.excess / self.sizes.endpoints
        residuals.append(np.where(problem.form.is_equality, excess, np.maximum(excess, -prices)))
        if horizon.is_free:
            slope = (iterate.hamiltonian[0][-1] + iterate.terminal.time_slope) * self.span / self.sizes.cost
            limits = (np.array([horizon.earliest_end, horizon.end]) - self.start) / self.span
            residuals.append(stretch - np.clip(stretch - slope, *limits))
        return iterate, np.nan_to_num(np.concatenate(residuals), nan=1e6, posinf=1e6, neginf=-1e6)

    def _at_junctions(self, grid: Grid, pressure: Array, choices: Array, cuts: Array) -> Array:
        """The derivative of the cost in each junction time: the switching function times the control's jump."""
        step = np.minimum(np.searchsorted(grid.steps.inside[:, 0], cuts), len(pressure) - 1)
        side, number = np.where(cuts >= grid.edges[-1], 2, 0), np.arange(len(cuts))
        return pressure[step, side] * (choices[number, step, side] - choices[number + 1, step, side])

    def solve(self) -> Iterate:
        if not len(self.guess):
            return self.iterate(self.guess)[0]
        unknowns, degrees = self.guess, np.zeros(len(self.guess))
        degrees[self._cuts[0] : self._cuts[1]] = np.tile(np.arange(_SINGULAR_DEGREE + 1), len(self.singular))
        for degree in _DEGREES if self.singular else (0,):
            unknowns = self._solved_for(unknowns, np.flatnonzero(degrees <= degree))
        return self.iterate(unknowns)[0]

    def _solved_for(self, unknowns: Array, which: Array) -> Array:
        """`unknowns` with some of them meeting their conditions, which stand in the same order."""

        def whole(values: Array) -> Array:
            changed = unknowns.copy()
            changed[which] = values
            return changed

        def residuals(values: Array) -> Array:
            return self.iterate(whole(values))[1][which]

        def jacobian(values: Array) -> Array:
            step, centre = 1e-5, residuals(values)
            return np.column_stack([(residuals(values + step * unit) - centre) / step for unit in np.eye(len(values))])

        tight = {"xtol": 1e-12, "ftol": 1e-10, "gtol": 1e-15}
        return whole(least_squares(residuals, unknowns[which], jac=jacobian, max_nfev=40, x_scale=0.05, **tight).x)
