"""The controls that minimise H at each instant: in closed form where there is one, else numerically."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.parts import Array
from ocp.optimality.formulation import formulation_of
from ocp.optimality.minimiser import Penalised, minimise, parabola_minimiser
from ocp.optimality.structure import Group, control_groups
from ocp.simulation.kernels import Kernel
from ocp.simulation.symbols import CASADI, Symbols, compiled
from ocp.simulation.vectors import column, entries

_COMPARED_DEPTH = 12


class Laws:
    def __init__(self, symbols: Symbols) -> None:
        self._symbols, self._form = symbols, formulation_of(symbols)

    @cached_property
    def groups(self) -> list[Group]:
        form, symbols, model = self._form, self._symbols, self._symbols.model
        parts = [
            *zip(entries(form.costate), model.dynamics.values(), strict=True),
            *zip(entries(form.weights), (term.args[0] for term in form.integral_terms), strict=True),
        ]
        return control_groups(model, parts, symbols.scope, CASADI, lambda a, b: ca.is_equal(a, b, _COMPARED_DEPTH))

    @cached_property
    def _coefficients(self) -> Kernel:
        """Rows of linear, quadratic, decay and amplitude coefficients; path rows add their part numerically."""
        table: list[list[Any]] = [[0] * self._symbols.u.numel() for _ in range(4)]
        for group in self.groups:
            amplitudes = [group.amplitude] * len(group.decay)
            for row, values in zip(table, (group.linear, group.quadratic, group.decay, amplitudes), strict=True):
                for index, value in zip(group.controls, values, strict=False):
                    row[index] = value
        return Kernel(self._form.point, [column(row) for row in table])

    def closed_form(self, problem: Penalised, controls: Array) -> tuple[Array, bool]:
        """`controls` with every closed-form law applied, and whether that covered them all."""
        linear, quadratic, decay, amplitude = self._coefficients(*problem.instants.arguments(controls))
        linear, quadratic = linear - problem.stiffness * problem.centre, quadratic + problem.stiffness
        lower, upper = problem.box(controls)
        best = parabola_minimiser(controls, linear + quadratic * controls, quadratic, lower, upper)
        complete = True
        for group in self.groups:
            if group.kind in ("linear", "quadratic"):
                continue
            own = list(group.controls)
            curved, flat = (quadratic[:, own] > 0).all(), not quadratic[:, own].any() and len(own) == 1
            if group.kind == "other" or not (curved or flat):
                best[:, own], complete = controls[:, own], False
                continue
            from ocp.optimality.lambert import Exponential, lambert_law, logarithm_law

            parts = (
                quadratic[:, own],
                linear[:, own],
                decay[:, own],
                amplitude[:, own[:1]],
                lower[:, own],
                upper[:, own],
            )
            best[:, own] = (lambert_law if curved else logarithm_law)(Exponential(*parts))
        return best, complete

    def __call__(self, problem: Penalised, controls: Array) -> Array:
        if self._form.is_parabolic or np.any(problem.instants.densities):
            return minimise(problem, controls)
        best, complete = self.closed_form(problem, controls)
        return best if complete else minimise(problem, best)


laws_of = compiled(Laws)
