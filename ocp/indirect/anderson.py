"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

from collections import deque

import numpy as np

from ocp.model.parts import Array


class Anderson:
    def __init__(self, depth: int) -> None:
        self._steps: deque[Array] = deque(maxlen=depth)
        self._changes: deque[Array] = deque(maxlen=depth)
        self._last: tuple[Array, Array] | None = None

    def forget(self) -> None:
        self._steps.clear()
        self._changes.clear()

    def propose(self, point: Array, residual: Array, damping: float) -> Array | None:
        """The next point, given `residual = g(point) - point`; `None` until there is a history."""
        if self._last is not None:
            change = residual - self._last[1]
            if (size := np.linalg.norm(change)) > 0:
                self._steps.append((point - self._last[0]) / size)
                self._changes.append(change / size)
        self._last = point, residual
        if not self._steps:
            return None
        steps, changes = np.array(self._steps), np.array(self._changes)
        mix = np.linalg.solve(changes @ changes.T + 1e-11 * np.eye(len(steps)), changes @ residual)
        return point + damping * residual - mix @ (steps + damping * changes)
