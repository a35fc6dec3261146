"""A CasADi expression evaluated again and again for many samples. Each sample is a column: a lane.

CasADi's virtual machine pays for every operation in every lane. From a few hundred lanes on it is
several times quicker to replay its instructions as NumPy ufuncs, each over all lanes at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.parts import Array
from ocp.simulation.vectors import column

_FEWEST_FOR_NUMPY = 256


def _zero_unless(test: Array, value: Array, out: Array) -> None:
    out[:] = np.where(test, value, 0.0)


_SAME_NAME = ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "fabs", "sign", "fmin", "fmax", "copysign")
_UFUNCS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME_NAME},
    ca.OP_ASSIGN: np.positive,
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda value, out: np.add(value, value, out),
    ca.OP_INV: lambda value, out: np.divide(1.0, value, out),
    ca.OP_LT: np.less,
    ca.OP_LE: np.less_equal,
    ca.OP_EQ: np.equal,
    ca.OP_NE: np.not_equal,
    ca.OP_NOT: np.logical_not,
    ca.OP_AND: np.logical_and,
    ca.OP_OR: np.logical_or,
    ca.OP_IF_ELSE_ZERO: _zero_unless,
}
# NumPy refuses a positional output for these two.
_UFUNCS |= {
    ca.OP_FMIN: lambda left, right, out: np.fmin(left, right, out=out),
    ca.OP_FMAX: lambda left, right, out: np.fmax(left, right, out=out),
}


def _rows(parts: Mapping[str, ca.SX]) -> dict[str, slice]:
    ends = np.cumsum([part.numel() for part in parts.values()]).tolist()
    return {name: slice(end - part.numel(), end) for (name, part), end in zip(parts.items(), ends, strict=True)}


def _aligned(rows: int, count: int) -> Array:
    """Rows that start on a cache line, which vector instructions need to run at full speed."""
    width = -(-count // 8) * 8
    memory = np.zeros(rows * width + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + rows * width].reshape(rows, width)[:, :count]


@dataclass(frozen=True)
class Lanes:
    """Fill `given[name][row, lane]`, call `run()`, and read `found[name][row, lane]`."""

    inputs: Array  # all of `given`, stacked
    given: dict[str, Array]
    found: dict[str, Array]
    run: Callable[[], None]


class Program:
    def __init__(self, inputs: Mapping[str, ca.SX], outputs: Mapping[str, ca.SX]) -> None:
        self._inputs, self._outputs = _rows(inputs), _rows(outputs)
        stacked = (column(ca.vec(part) for part in parts.values()) for parts in (inputs, outputs))
        self._function = ca.Function("lanes", [next(stacked)], [ca.cse(next(stacked))])
        self._mapped = lru_cache(maxsize=16)(self._function.map)

    @cached_property
    def _instructions(self) -> list[tuple[int, Any, list[int]]]:
        function, instructions = self._function, []
        for index in range(function.n_instructions()):
            op = function.instruction_id(index)
            read = function.instruction_constant if op == ca.OP_CONST else function.instruction_input
            instructions.append((op, read(index), function.instruction_output(index)))
        return instructions

    def lanes(self, count: int, exact: bool = False) -> Lanes:
        """Memory for `count` lanes. With `exact`, no bit of a lane's result depends on `count`."""
        build = self._replayed if exact or count >= _FEWEST_FOR_NUMPY else self._interpreted
        inputs, outputs, run = build(count)
        given = {name: inputs[rows] for name, rows in self._inputs.items()}
        return Lanes(inputs, given, {name: outputs[rows] for name, rows in self._outputs.items()}, run)

    def _interpreted(self, count: int) -> tuple[Array, Array, Callable[[], None]]:
        inputs, outputs = np.zeros((count, self._function.nnz_in(0))), np.zeros((count, self._function.nnz_out(0)))
        buffer, trigger = self._mapped(count).buffer()
        buffer.set_arg(0, inputs.data)
        buffer.set_res(0, outputs.data)

        def run(_alive: Any = buffer) -> None:
            trigger()

        return inputs.T, outputs.T, run

    def _replayed(self, count: int) -> tuple[Array, Array, Callable[[], None]]:
        function = self._function
        inputs, outputs = _aligned(function.nnz_in(0), count), _aligned(function.nnz_out(0), count)
        registers = list(_aligned(function.sz_w(), count))
        # Inputs and constants are used where they lie, so a register may stand for one of them.
        held: list[Any] = list(registers)
        calls: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []
        for op, sources, targets in self._instructions:
            if op == ca.OP_CONST:
                held[targets[0]] = np.array(sources)
            elif op == ca.OP_INPUT:
                held[targets[0]] = inputs[sources[1]]
            elif op == ca.OP_OUTPUT:
                calls.append((np.copyto, (outputs[targets[1]], held[sources[0]])))
            else:
                calls.append((_UFUNCS[op], (*[held[source] for source in sources], registers[targets[0]])))
                held[targets[0]] = registers[targets[0]]

        def run() -> None:
            for ufunc, arguments in calls:
                ufunc(*arguments)

        return inputs, outputs, run
