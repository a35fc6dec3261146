"""One iterate of a sweep: a policy with its states, its costates, and the policy that they call for."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import casadi as ca
import numpy as np

from ocp.indirect.passes import Grid, Pass, Stepper
from ocp.model.parts import Array
from ocp.optimality.candidate import Candidate, Multipliers
from ocp.optimality.formulation import formulation_of
from ocp.optimality.laws import laws_of
from ocp.optimality.minimiser import Instants, Penalised
from ocp.optimality.problem import Mask, Problem
from ocp.optimality.samples import Terminal
from ocp.optimality.sizes import Sizes
from ocp.simulation.kernels import Kernel
from ocp.simulation.piecewise import Piecewise, Steps
from ocp.simulation.policy import Policy
from ocp.simulation.symbols import Symbols, compiled

_NO_PEAKS = np.empty(0)


@dataclass(frozen=True)
class Target:
    """What a sweep minimises: the cost, the endpoint constraints' augmented Lagrangian, and a smoothing term."""

    problem: Problem
    stepper: Stepper
    sizes: Sizes
    prices: Array
    penalty: float = 0.0
    smoothing: float = 0.0  # the weight of the quadratic term on linear controls, relative to the cost
    frozen: Mask = field(default_factory=lambda: np.zeros(1, bool))  # controls that the sweep leaves alone

    @cached_property
    def springs(self) -> Array:
        return self.penalty * self.sizes.cost / self.sizes.endpoints**2

    @cached_property
    def stiffness(self) -> Array:
        return self.problem.is_linear * self.smoothing * self.sizes.cost / self.sizes.controls**2


@compiled
def _stretch_slope(symbols: Symbols) -> Kernel:
    form = formulation_of(symbols)
    return Kernel(form.point, [form.hamiltonian, ca.gradient(form.hamiltonian, symbols.t)])


@dataclass(frozen=True)
class Iterate:
    """`controls[step, point, control]`. Each part is computed when first asked for."""

    target: Target
    grid: Grid
    controls: Array

    @classmethod
    def following(cls, target: Target, policy: Policy, edges: Array) -> Self:
        grid = Grid(target.problem, Steps(edges, target.stepper.fractions))
        inside = grid.times + 1e-6 * (grid.steps.inside - grid.times)
        return cls(target, grid, policy.values(target.problem.timeline, grid.times, inside))

    @property
    def end(self) -> float:
        return float(self.grid.edges[-1])

    @cached_property
    def states(self) -> Pass:
        return self.target.stepper.forward(self.grid, self.controls)

    def _terminal(self, prices: Array) -> Terminal:
        problem, final = self.target.problem, self.states.values[-1]
        state, integrals = final[: problem.state_count], final[problem.state_count :]
        return Terminal(
            *problem.form.terminal.once(self.end, state, integrals, _NO_PEAKS, self.grid.inputs[-1], prices)
        )

    @cached_property
    def unpriced(self) -> Terminal:
        return self._terminal(0 * self.target.prices)

    @cached_property
    def prices(self) -> Array:
        target = self.target
        prices = target.prices + target.springs * self.unpriced.excess
        return np.where(target.problem.form.is_equality | (target.penalty == 0), prices, np.maximum(prices, 0))

    @cached_property
    def terminal(self) -> Terminal:
        return self._terminal(self.prices) if len(self.prices) else self.unpriced

    @property
    def cost(self) -> float:
        return float(self.unpriced.cost[0])

    @cached_property
    def centre(self) -> Array:
        middle = sum(self.grid.bounds) / 2 if self.target.smoothing else 0 * self.controls
        return np.where(np.isfinite(middle), middle, 0)

    @cached_property
    def merit(self) -> float:
        target, value = self.target, self.cost
        if target.penalty:
            value += ((self.prices**2 - target.prices**2) / (2 * target.springs)).sum()
        else:
            value += float(target.prices @ self.unpriced.excess)
        if target.smoothing:
            value += (self.grid.quadrature * ((self.controls - self.centre) ** 2 @ target.stiffness)).sum() / 2
        return float(value) if np.isfinite(value) else np.inf

    @cached_property
    def costates(self) -> Pass:
        terminal = self.terminal
        return self.target.stepper.backward(self.grid, self.controls, self.states, terminal.costate, terminal.weights)

    def flat(self, values: Array) -> Array:
        return values.reshape(self.grid.times.size, values.shape[-1])

    @cached_property
    def instants(self) -> Instants:
        problem, grid = self.target.problem, self.grid
        lower, upper = grid.bounds
        if self.target.frozen.any():
            lower, upper = (np.where(self.target.frozen, self.controls, bound) for bound in grid.bounds)
        states = self.flat(self.states.points)[:, : problem.state_count]
        curves = (states, grid.point_inputs, self.flat(self.costates.points), self.terminal.weights)
        return Instants(
            problem.form, grid.times.ravel(), *curves, np.zeros((len(states), 1)), self.flat(lower), self.flat(upper)
        )

    def law_at(self, instants: Instants, controls: Array, centre: Array) -> Array:
        stiffness = np.broadcast_to(self.target.stiffness / (self.end - self.grid.edges[0]), controls.shape)
        hamiltonian = Penalised(instants, centre, stiffness, self.target.sizes.controls)
        return laws_of(self.target.problem.form.symbols)(hamiltonian, controls)

    @cached_property
    def law(self) -> Array:
        """The controls that minimise H along these states and costates."""
        return self.law_at(self.instants, self.flat(self.controls), self.flat(self.centre)).reshape(self.controls.shape)

    @cached_property
    def switching(self) -> Array:
        """∂H/∂u, shaped like the controls."""
        arguments = self.instants.arguments(self.flat(self.controls))
        return self.target.problem.form.survey(*arguments)[1].reshape(self.controls.shape)

    @cached_property
    def hamiltonian(self) -> list[Array]:
        """H and ∂H/∂t at every point."""
        return _stretch_slope(self.target.problem.form.symbols)(*self.instants.arguments(self.flat(self.controls)))

    @property
    def end_slope(self) -> float:
        """The derivative of the merit when the whole grid stretches to a later end."""
        value, drift = (part[:, 0] for part in self.hamiltonian)
        elapsed = self.grid.times.ravel() - self.grid.edges[0]
        return float(self.grid.quadrature.ravel() @ (value + elapsed * drift) + self.terminal.time_slope[0])

    def with_controls(self, controls: Array, end: float) -> Self:
        grid = self.grid
        if end != self.end:
            start = grid.edges[0]
            grid = Grid(
                grid.problem,
                Steps(start + (grid.edges - start) * (end - start) / (self.end - start), grid.steps.fractions),
            )
        return type(self)(self.target, grid, np.minimum(np.maximum(controls, grid.bounds[0]), grid.bounds[1]))

    def aimed_at(self, target: Target) -> Self:
        return replace(self, target=target)

    @property
    def policy(self) -> Policy:
        return Policy(Piecewise.through(self.grid.edges, self.grid.steps.fractions, self.controls))

    @cached_property
    def candidate(self) -> Candidate:
        edges, count = self.grid.edges, self.target.problem.state_count
        states = self.states.curve(edges).components(slice(count))
        integrals = self.states.values[-1, count:]
        return Candidate(
            self.policy, states, self.costates.curve(edges), self.cost, integrals, _NO_PEAKS, Multipliers(self.prices)
        )
