"""The Gauss-Seidel steps: each state in turn, implicit in its own loss, using those already updated."""

import casadi as ca
import numpy as np

from ocp.indirect.passes import Grid, Pass
from ocp.indirect.splitting import gains_and_losses
from ocp.model.parts import Array
from ocp.optimality.formulation import formulation_of
from ocp.simulation.kernels import Scan
from ocp.simulation.symbols import Symbols, compiled

_EMPTY = 1e-100  # stands in for an empty compartment, whose loss per head is 0/0


def _in_turn(vector: ca.SX, updates: list[ca.SX]) -> ca.SX:
    """Apply `updates[i]`, the new value of `vector[i]`, one after another."""
    current = ca.SX(vector)
    for index, update in enumerate(updates):
        current[index] = ca.substitute(update, vector, current)
    return current


@compiled
class SemiImplicit:
    fractions = np.zeros(1)

    def __init__(self, symbols: Symbols, compartments: tuple[bool, ...]) -> None:
        form, s, h = formulation_of(symbols), symbols, ca.SX.sym("h")
        states, costates, pull = [], [], ca.gradient(form.hamiltonian, s.x)
        for index, (gain, loss) in enumerate(gains_and_losses(symbols)):
            state = s.x[index]
            # Growth stays explicit, so that no step size can make a denominator vanish.
            damping = 1 + h * ca.fmax(-ca.gradient(s.f[index], state), 0)
            costates.append(form.costate[index] + h * pull[index] / damping)
            if compartments[index]:
                present = ca.fmax(state, _EMPTY)
                states.append((state + h * gain) / (1 + h * ca.substitute(loss, state, present) / present))
            else:
                states.append(state + h * s.f[index] / damping)
        self._extra = form.integrals.numel()
        following = ca.vertcat(_in_turn(s.x, states), form.integrals + h * form.integrands)
        self.state_steps = Scan(ca.vertcat(s.x, form.integrals), [s.t, h, s.u, s.q], following)
        self.costate_steps = Scan(form.costate, [s.t, h, s.x, s.u, s.q, form.weights], _in_turn(form.costate, costates))

    def forward(self, grid: Grid, controls: Array) -> Pass:
        start = np.append(grid.problem.initial, np.zeros(self._extra))
        (values,) = self.state_steps(start, len(grid.widths), grid.edges[:-1], grid.widths, controls[:, 0], grid.inputs)
        return Pass(values, values[:-1, None])

    def backward(self, grid: Grid, controls: Array, states: Pass, costate: Array, weights: Array) -> Pass:
        known = (grid.edges[1:], grid.widths, states.values[1:, : len(costate)], controls[:, 0], grid.inputs)
        values = self.costate_steps(costate, len(grid.widths), *(part[::-1] for part in known), weights[None])[0][::-1]
        return Pass(values, values[:-1, None])
