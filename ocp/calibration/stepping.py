"""One integration step of a model as a CasADi function of the unknowns, and its exact derivative.

A *carry* holds the states and running integrals, then the observed levels; after those come either
their derivatives by each unknown, or the step's error. A *clock* holds a step's start, its length,
and each series' intercept, slope and value at its end.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from typing import Any, Literal

import casadi as ca

from ocp.model.expression import TIME, Expr, difference, evaluate, totals_in
from ocp.model.model import Model
from ocp.simulation.symbols import CASADI, column, entries

Extra = Literal["nothing", "derivatives", "error"]
Slope = Callable[[ca.SX, ca.SX], ca.SX]

# Shampine's fourth-order Rosenbrock method, for stiff models.
_SHIFTS = ((), (2,), (48 / 25, 6 / 25), (48 / 25, 6 / 25, 0))
_COUPLINGS = ((), (-8,), (372 / 25, 12 / 5), (-112 / 125, -54 / 125, -2 / 5))
_FRACTIONS = (0, 1, 3 / 5, 3 / 5)
_DRIFTS = (1 / 2, -3 / 2, 121 / 50, 29 / 250)
_WEIGHTS = (19 / 9, 1 / 2, 25 / 108, 125 / 108)


def runge_kutta(slope: Slope, t: ca.SX, y: ca.SX, h: ca.SX) -> ca.SX:
    half = h / 2
    first = slope(t, y)
    second = slope(t + half, y + half * first)
    third = slope(t + half, y + half * second)
    fourth = slope(t + h, y + h * third)
    return y + h / 6 * (first + fourth + 2 * (second + third))


def rosenbrock(slope: Slope, t: ca.SX, y: ca.SX, h: ca.SX) -> ca.SX:
    time, state = ca.SX.sym("time"), ca.SX.sym("state", y.numel())
    rates = slope(time, state)
    jacobian, drift = ca.substitute([ca.jacobian(rates, state), ca.jacobian(rates, time)], [time, state], [t, y])
    orthogonal, triangle = ca.qr(2 * ca.SX.eye(y.numel()) - h * jacobian)
    stages: list[ca.SX] = []  # each divided by h, so that a step may have no length

    def mixed(weights: Sequence[float]) -> Any:
        return sum(weight * stage for weight, stage in zip(weights, stages, strict=True))

    for shift, coupling, fraction, share in zip(_SHIFTS, _COUPLINGS, _FRACTIONS, _DRIFTS, strict=True):
        load = slope(t + fraction * h, y + h * mixed(shift)) + mixed(coupling) + share * h * drift
        stages.append(ca.solve(triangle, orthogonal.T @ load))
    return y + h * mixed(_WEIGHTS)


def moved_by(model: Model, names: Sequence[str]) -> set[str]:
    """`names`, and the parameters that are computed from them."""
    moved = set(names)
    for name, expr in model.constants.items():
        if model.uses(expr) & moved:
            moved.add(name)
    return moved


class Stepper:
    """Builds the functions on first use. Controls rest at their baselines."""

    def __init__(self, model: Model, names: Sequence[str], levels: Sequence[Expr]) -> None:
        self._model, self._levels = model, levels
        self._integrals = list(dict.fromkeys(total for level in levels for total in totals_in(level)))
        self._unknowns = ca.SX.sym("unknowns", len(names))
        self._start = model.start_values(dict(zip(names, entries(self._unknowns), strict=True)), CASADI)
        self._clock = ca.SX.sym("clock", 2 + 3 * len(model.series))
        self._time, self._length, *self._lines = entries(self._clock)
        moved = moved_by(model, names)
        self._moving = [test for test in model.time_conditions if model.uses(test) & moved]
        #: The number of states and integrals, and that number with the levels.
        self.size = len(model.states) + len(self._integrals)
        self.width = self.size + len(levels)
        self._functions: dict[Any, ca.Function] = {}

    def _scope(self, t: ca.SX, y: ca.SX, settled: dict[Any, Any]) -> dict[Any, Any]:
        model = self._model
        given: dict[Any, Any] = {**self._start, TIME: t}
        given |= zip((*model.states, *self._integrals), entries(y), strict=True)
        given |= {name: self._lines[3 * i] + self._lines[3 * i + 1] * t for i, name in enumerate(model.series)}
        return model.scope(given | settled, CASADI)

    def _cuts(self, t: ca.SX, y: ca.SX, h: ca.SX) -> list[Any]:
        """The fractions of a step at which estimated switches flip, so that the result is smooth in their times."""
        cuts = []
        for test in self._moving:
            before, after = (evaluate(difference(*test.args), self._scope(end, y, {}), CASADI) for end in (t, t + h))
            fall = ca.if_else(before == after, 1, before - after)
            cuts.append(ca.fmin(ca.fmax(before / fall, 0), 1))
        for i, j in combinations(range(len(cuts)), 2):
            cuts[i], cuts[j] = ca.fmin(cuts[i], cuts[j]), ca.fmax(cuts[i], cuts[j])
        return [0, *cuts, 1]

    def _advance(self, stiff: bool, t: ca.SX, y: ca.SX, h: ca.SX) -> ca.SX:
        model = self._model
        rates = [*model.dynamics.values(), *(total.args[0] for total in self._integrals)]
        for first, last in pairwise(self._cuts(t, y, h)):
            middle = self._scope(t + h * (first + last) / 2, y, {}) if model.time_conditions else {}
            settled = {test: evaluate(test, middle, CASADI) for test in model.time_conditions}

            def slope(time: ca.SX, state: ca.SX, settled: dict[Any, Any] = settled) -> ca.SX:
                scope = self._scope(time, state, settled)
                return column(evaluate(rate, scope, CASADI) for rate in rates)

            y = (rosenbrock if stiff else runge_kutta)(slope, t + h * first, y, h * (last - first))
        return y

    def _with_levels(self, y: ca.SX) -> ca.SX:
        series = dict(zip(self._model.series, self._lines[2::3], strict=True))
        scope = self._scope(self._time + self._length, y, series)
        return column([y, *(evaluate(level, scope, CASADI) for level in self._levels)])

    def _build(self, extra: Extra, stiff: bool, initial: bool) -> ca.Function:
        count = self._unknowns.numel()
        carry = ca.SX.sym("carry", self.width * {"nothing": 1, "derivatives": 1 + count, "error": 2}[extra])
        t, h, y = self._time, self._length, carry[: self.size]
        starts = column([*(self._start[name] for name in self._model.states), ca.SX(len(self._integrals), 1)])
        result = ca.cse(self._with_levels(starts if initial else self._advance(stiff, t, y, h)))
        if extra == "derivatives":
            seeds = ca.vertcat(ca.reshape(carry[self.width :], self.width, count)[: self.size, :], ca.SX.eye(count))
            result = ca.vertcat(result, ca.vec(ca.jtimes(result, ca.vertcat(y, self._unknowns), ca.densify(seeds))))
        elif extra == "error":
            halves = starts if initial else self._advance(stiff, t + h / 2, self._advance(stiff, t, y, h / 2), h / 2)
            result = ca.vertcat(result, result - self._with_levels(halves))
        return ca.Function("step", [carry, self._unknowns, self._clock], [ca.densify(result)])

    def batch(self, count: int, extra: Extra, stiff: bool, initial: bool = False) -> ca.Function:
        """(carries, values of the unknowns, one clock) -> next carries, or the first if `initial`; a row a sample."""
        key = (extra, stiff and not initial, initial)
        if key not in self._functions:
            self._functions[key] = self._build(*key)
        if (count, key) not in self._functions:
            self._functions[count, key] = self._functions[key].map(count, [False, False, True], [False])
        return self._functions[count, key]
