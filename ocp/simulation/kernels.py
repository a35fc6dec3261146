"""CasADi functions run over many points, straight on NumPy's memory. Points are rows."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.parts import Array
from ocp.simulation.vectors import column, dense

_CHUNK = 32


def call(function: ca.Function, *inputs: Array) -> list[Array]:
    """The non-zeros of each output, without the conversions of an ordinary call."""
    buffer, run = function.buffer()
    arrays = [np.ascontiguousarray(values, dtype=float) for values in inputs]
    outputs = [np.empty(function.nnz_out(index)) for index in range(function.n_out())]
    for index, values in enumerate(arrays):
        if values.size:
            buffer.set_arg(index, values.data)
    for index, values in enumerate(outputs):
        if values.size:
            buffer.set_res(index, values.data)
    run()
    return outputs


class _Packed:
    """Several vectors side by side in one row."""

    def __init__(self, parts: Sequence[ca.SX]) -> None:
        self.vector = column(part if part.is_column() else ca.vec(part) for part in parts)
        offsets = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
        self.slices = [slice(first, last) for first, last in pairwise(offsets)]
        self.width = offsets[-1]

    def pack(self, values: Sequence[Any], count: int, rows: int) -> Array:
        packed = np.empty((rows, self.width))
        for part, value in zip(self.slices, values, strict=True):
            single = part.stop - part.start == 1 and np.ndim(value) == 1
            packed[:count, part.start if single else part] = value
        if rows > count:
            packed[count:] = packed[count - 1]
        return packed

    def unpack(self, packed: Array) -> list[Array]:
        return [packed[:, part] for part in self.slices]


class Kernel:
    """A function of several vectors, evaluated at many points. Matrices come back flat, column by column."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self._inputs, self._outputs = _Packed(inputs), _Packed(outputs)
        self.function = ca.Function("kernel", [self._inputs.vector], [self._outputs.vector])
        self._mapped = {1: self.function}

    def __call__(self, count: int, *values: Any) -> list[Array]:
        """Evaluate at `count` points. Each value has a row for each point, or one row for all."""
        chunk = 1 if count == 1 else _CHUNK if count <= 8 * _CHUNK else 4 * _CHUNK
        if chunk not in self._mapped:
            self._mapped[chunk] = self.function.map(chunk)
        rows = -(-count // chunk) * chunk
        packed = self._inputs.pack(values, count, rows)
        result = np.empty((rows, self._outputs.width))
        buffer, run = self._mapped[chunk].buffer()
        for first in range(0, rows if result.size else 0, chunk):
            buffer.set_arg(0, packed[first : first + chunk].data)
            buffer.set_res(0, result[first : first + chunk].data)
            run()
        return self._outputs.unpack(result[:count])

    def once(self, *values: Any) -> list[Array]:
        return [output[0] for output in self(1, *values)]


class Scan:
    """A step function applied again and again, each step starting from the result of the last."""

    def __init__(self, carry: ca.SX, inputs: Sequence[ca.SX], following: ca.SX, outputs: Sequence[ca.SX] = ()) -> None:
        self._inputs, self._outputs = _Packed(inputs), _Packed(outputs)
        step = ca.Function("step", [carry, self._inputs.vector], [dense(following), self._outputs.vector])
        self._chunk = step.mapaccum("steps", _CHUNK, {"base": 4})

    def __call__(self, start: Array, count: int, *values: Any) -> list[Array]:
        """The carry before and after every step (`count + 1` rows), then each output (`count` rows)."""
        rows = -(-count // _CHUNK) * _CHUNK
        packed = self._inputs.pack(values, count, rows)
        carried = np.empty((rows + 1, len(start)))
        carried[0] = start
        result = np.empty((rows, self._outputs.width))
        buffer, run = self._chunk.buffer()
        for first in range(0, rows, _CHUNK):
            buffer.set_arg(0, carried[first].data)
            buffer.set_arg(1, packed[first : first + _CHUNK].data)
            buffer.set_res(0, carried[first + 1 : first + _CHUNK + 1].data)
            if result.size:
                buffer.set_res(1, result[first : first + _CHUNK].data)
            run()
        return [carried[: count + 1], *self._outputs.unpack(result[:count])]
