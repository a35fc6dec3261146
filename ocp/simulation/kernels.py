"""CasADi functions run over many points, straight on NumPy's memory. Points are rows."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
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
        offsets = [0, *accumulate(part.numel() for part in parts)]
        self._slices = [slice(first, last) for first, last in pairwise(offsets)]
        self.width = offsets[-1]

    def pack(self, values: Sequence[Any], count: int, rows: int) -> Array:
        packed = np.empty((rows, self.width))
        columns = packed[:count]
        for part, value in zip(self._slices, values, strict=True):
            single = part.stop - part.start == 1 and getattr(value, "ndim", 0) == 1
            columns[:, part.start if single else part] = value
        if rows > count:
            packed[count:] = packed[count - 1]
        return packed

    def unpack(self, packed: Array) -> list[Array]:
        return [packed[:, part] for part in self._slices]


class _Chunks:
    """A function applied to the rows of arrays, one after another, many in each call."""

    def __init__(self, function: ca.Function, size: int) -> None:
        self._function, self._size = function.map(size, "serial") if size > 1 else function, size
        self._idle: list[Any] = []  # buffers; each thread takes one for itself

    def rows_for(self, count: int) -> int:
        return -(-count // self._size) * self._size

    def run(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        try:
            buffer, run = pair = self._idle.pop()
        except IndexError:
            buffer, run = pair = self._function.buffer()
        places = [
            (point, index, values.data)
            for point, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs))
            for index, values in enumerate(arrays)
            if values.size
        ]
        for first in range(0, len(inputs[0]), self._size):
            for point, index, memory in places:
                point(index, memory[first:])
            run()
        self._idle.append(pair)


class Kernel:
    """A function of several vectors, evaluated at many points. Matrices come back flat, column by column."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self._inputs, self._outputs = _Packed(inputs), _Packed(outputs)
        self.function = ca.Function("kernel", [self._inputs.vector], [self._outputs.vector])
        self._chunks: dict[int, _Chunks] = {}

    def __call__(self, count: int, *values: Any) -> list[Array]:
        """Evaluate at `count` points. Each value has a row for each point, or one row for all."""
        size = 1 if count == 1 else _CHUNK if count <= 64 * _CHUNK else 8 * _CHUNK
        if size not in self._chunks:
            self._chunks[size] = _Chunks(self.function, size)
        rows = self._chunks[size].rows_for(count)
        result = np.empty((rows, self._outputs.width))
        self._chunks[size].run([self._inputs.pack(values, count, rows)], [result])
        return self._outputs.unpack(result[:count])

    def once(self, *values: Any) -> list[Array]:
        return [output[0] for output in self(1, *values)]


class Scan:
    """A step function applied again and again, each step starting from the result of the last."""

    def __init__(self, carry: ca.SX, inputs: Sequence[ca.SX], following: ca.SX, outputs: Sequence[ca.SX] = ()) -> None:
        self._inputs, self._outputs = _Packed(inputs), _Packed(outputs)
        step = ca.Function("step", [carry, self._inputs.vector], [dense(following), self._outputs.vector])
        self._chunks = _Chunks(step, _CHUNK)

    def __call__(self, start: Array, count: int, *values: Any) -> list[Array]:
        """The carry before and after every step (`count + 1` rows), then each output (`count` rows)."""
        rows = self._chunks.rows_for(count)
        # Each step writes the row that the next one reads, which spares building and running a `mapaccum`.
        # Should a CasADi ever take the rows in another order, it would read NaN and nothing would pass.
        carried = np.full((rows + 1, len(start)), np.nan)
        carried[0] = start
        result = np.empty((rows, self._outputs.width))
        self._chunks.run([carried[:-1], self._inputs.pack(values, count, rows)], [carried[1:], result])
        return [carried[: count + 1], *self._outputs.unpack(result[:count])]
