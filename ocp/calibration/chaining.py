"""Derivatives of many runs at once. Given the states, each step's Jacobian stands alone, so NumPy can
work them all out side by side. Only their product has to follow the order of time.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from ocp.model.parts import Array
from ocp.simulation.lanes import Program

FEWEST_STEPS, MOST_STEPS = 200, 4096  # in all runs together
MOST_STATES = 16
_ROUNDED_TO = 512  # so that few sizes of memory are laid out


class Chain:
    def __init__(self, step: ca.Function, size: int) -> None:
        """`step` maps a carry, the unknowns and a clock to the next carry, and reads only `size` entries of it."""
        carry, values, clock = step.sx_in()
        self._size, given = size, {"values": values, "states": carry[:size], "clock": clock}
        jacobian = ca.jacobian(step(carry, values, clock), ca.vertcat(values, carry[:size]), {"allow_forward": False})
        self._lanes = lru_cache(maxsize=8)(Program(given, {"jacobian": jacobian.T}).lanes)

    def __call__(self, values: Array, clocks: Array, carries: Array, first: Array) -> Array:
        """From `carries[node, point, entry]` and the `first` node's derivatives, all of them, by unknown last."""
        (nodes, points, width), unknowns = carries.shape, values.shape[1]
        count, read = (nodes - 1) * points, unknowns + self._size
        lanes = self._lanes(-(-count // _ROUNDED_TO) * _ROUNDED_TO, exact=True)
        lanes.given["values"][:, :count] = np.tile(values.T, nodes - 1)
        lanes.given["states"][:, :count] = carries[:-1, :, : self._size].reshape(count, -1).T
        lanes.given["clock"][:, :count] = clocks[1:].T.repeat(points, axis=1)
        slopes = np.empty((nodes, points, unknowns + width, unknowns))
        slopes[:, :, :unknowns], slopes[0, :, unknowns:] = np.eye(unknowns), first
        with np.errstate(all="ignore"):
            lanes.run()
            jacobians = np.ascontiguousarray(lanes.found["jacobian"][:, :count].T).reshape(-1, points, width, read)
            for jacobian, before, after in zip(jacobians, slopes[:-1, :, :read], slopes[1:, :, unknowns:], strict=True):
                np.matmul(jacobian, before, after)
        return slopes[:, :, unknowns:]
