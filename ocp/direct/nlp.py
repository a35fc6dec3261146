"""A sparse NLP with exact derivatives, in the form that both IPOPT drivers take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import casadi as ca

from ocp.model.parts import Array
from ocp.simulation.vectors import dense


@dataclass(frozen=True)
class Nlp:
    """Minimise f(z) with `lower <= z <= upper` and `row_lower <= g(z) <= row_upper`."""

    variables: Any
    objective: Any
    rows: Any
    gradient: ca.Function  # (z, p) -> f, ∇f
    jacobian: ca.Function  # (z, p) -> g, ∂g/∂z
    hessian: Any  # (z, p, weight of f, multipliers) -> the upper triangle; None if IPOPT is to approximate it
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    start: Array


class PointFunction:
    """A small function of `variables` and `data`, differentiated once however many points use it."""

    def __init__(self, variables: ca.SX, data: ca.SX, outputs: ca.SX) -> None:
        self._symbols = variables, data
        self._outputs = dense(outputs)
        self.value = ca.Function("value", [variables, data], [self._outputs])
        self.width, self.height = variables.numel(), outputs.numel()

    @cached_property
    def derivatives(self) -> tuple[ca.Function, ca.Function, ca.Function]:
        variables, outputs = self._symbols[0], self._outputs
        weights = ca.SX.sym("weights", self.height)
        hessian, gradient = ca.hessian(ca.dot(weights, outputs), variables)
        return (
            ca.Function("gradient", [*self._symbols, weights], [dense(gradient)]),
            ca.Function("jacobian", self._symbols, [ca.jacobian(outputs, variables)]),
            ca.Function("hessian", [*self._symbols, weights], [hessian]),
        )


@dataclass(frozen=True)
class Block:
    """A point function at many points: its variables are `gather @ z + offset`, point after point.

    Its outputs add `scatter @ outputs` to the rows and `costs @ outputs` to the objective.
    """

    function: PointFunction
    data: Array  # a row for each point
    gather: Any
    offset: Array
    scatter: Any
    costs: Array


def _constant(matrix: Any) -> ca.DM:
    matrix = matrix.tocsc()
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, ca.DM(matrix.data.tolist()))


def _columns(rows: Array) -> ca.MX:
    """A constant with a column for each of `rows`."""
    return ca.MX(ca.DM(ca.Sparsity.dense(*rows.shape[::-1]), ca.DM(rows.ravel().tolist())))


def _block_diagonal(function: ca.Function, count: int, *arguments: ca.MX) -> ca.MX:
    pattern = ca.kron(ca.Sparsity.diag(count), function.sparsity_out(0))
    return ca.sparsity_cast(function.map(count)(*arguments), pattern)


def _total(terms: Sequence[ca.MX]) -> ca.MX:
    return reduce(partial(ca.MX.binary, ca.OP_ADD), terms)


def assemble(linear: Any, blocks: Sequence[Block], **vectors: Array) -> Nlp:
    """The NLP whose rows are `linear @ z` plus the blocks. Its derivatives follow by the chain rule."""
    z, p = ca.MX.sym("z", linear.shape[1]), ca.MX.sym("p", 0)
    weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", linear.shape[0])
    jacobians = [ca.MX(_constant(linear))]
    rows, objectives, gradients, hessians = [ca.mtimes(jacobians[0], z)], [ca.MX(0)], [ca.MX.zeros(z.numel())], []
    for block in blocks:
        function, count = block.function, len(block.data)
        gather, scatter = _constant(block.gather), _constant(block.scatter)
        spread, collect = ca.MX(gather.T), ca.MX(scatter.T)
        gather, scatter, costs = ca.MX(gather), ca.MX(scatter), _columns(block.costs.reshape(count, -1))
        points = ca.reshape(ca.mtimes(gather, z), function.width, count)
        if block.offset.any():
            points += _columns(block.offset)
        data = _columns(block.data[:1] if (block.data == block.data[0]).all() else block.data)
        outputs = function.value.map(count)(points, data)
        first, slopes, second = function.derivatives
        if block.costs.any():
            objectives.append(ca.dot(costs, outputs))
            gradients.append(ca.mtimes(spread, ca.vec(first.map(count)(points, data, costs))))
        rows.append(ca.mtimes(scatter, ca.vec(outputs)))
        jacobians.append(ca.mtimes(scatter, ca.mtimes(_block_diagonal(slopes, count, points, data), gather)))
        prices = ca.reshape(ca.mtimes(collect, multipliers), -1, count)
        weights = _total([ca.MX.binary(ca.OP_MUL, weight, costs), prices])
        hessians.append(ca.mtimes(spread, ca.mtimes(_block_diagonal(second, count, points, data, weights), gather)))
    objective, all_rows = _total(objectives), dense(_total(rows))
    return Nlp(
        z,
        objective,
        all_rows,
        ca.Function("gradient", [z, p], [objective, dense(_total(gradients))]),
        ca.Function("jacobian", [z, p], [all_rows, _total(jacobians)]),
        ca.Function("hessian", [z, p, weight, multipliers], [ca.triu(_total(hessians))]),
        **vectors,
    )


def differentiate(z: ca.SX, objective: ca.SX, rows: ca.SX, **vectors: Array) -> Nlp:
    """The NLP of expressions with no known structure."""
    p, weight, multipliers = ca.SX.sym("p", 0), ca.SX.sym("weight"), ca.SX.sym("multipliers", rows.numel())
    hessian = ca.hessian(weight * objective + ca.dot(multipliers, rows), z)[0]
    return Nlp(
        z,
        objective,
        rows,
        ca.Function("gradient", [z, p], [objective, ca.densify(ca.gradient(objective, z))]),
        ca.Function("jacobian", [z, p], [rows, ca.jacobian(rows, z)]),
        ca.Function("hessian", [z, p, weight, multipliers], [ca.triu(hessian)]),
        **vectors,
    )
