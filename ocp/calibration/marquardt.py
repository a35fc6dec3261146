"""Levenberg-Marquardt within the unit cube, from many starts in step.

SciPy's `least_squares` takes one start at a time and squared residuals only. Here each iteration
integrates all the starts as one batch, any `Loss` serves, and an estimate can land exactly on a bound.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ocp import progress
from ocp.calibration.losses import Loss
from ocp.calibration.predictor import Predictor
from ocp.model.parts import Array

_CALM_STEPS = 3
_LEAST_DAMPING = 1e-14


class Descent(NamedTuple):
    points: Array
    costs: Array
    converged: NDArray[np.bool_]


def _bounded_steps(points: Array, normal: Array, pull: Array, damping: Array) -> Array:
    """Damped Gauss-Newton steps. A coordinate that would leave the cube is held on its face, and the rest adjust."""
    count = points.shape[1]
    identity = np.eye(count)
    scales = np.sqrt(np.einsum("kii->ki", normal)) + 1e-150
    matrix = normal / scales[:, :, None] / scales[:, None, :] + damping[:, None, None] * identity
    held = ((points <= 0) & (pull < 0)) | ((points >= 1) & (pull > 0))
    steps = np.zeros_like(points)
    for _ in range(count):
        target = np.where(held, steps * scales, pull / scales)
        free = np.linalg.solve(np.where(held[:, :, None], identity, matrix), target[:, :, None])[:, :, 0] / scales
        wanted = np.where(held, steps, free)
        steps = np.clip(wanted, -points, 1 - points)
        outside = steps != wanted
        if not outside.any():
            break
        # Only the face that is met first is certain to be in the way.
        reach = np.where(outside, steps / wanted, np.inf)
        held |= outside & (reach <= reach.min(axis=1, keepdims=True))
    return steps


def descend(
    predictor: Predictor, loss: Loss, starts: Array, tolerance: float, iterations: int, damping: float
) -> Descent:
    """A start has converged when a few steps in a row promise less than `tolerance` of its cost."""
    points, (count, size) = starts.copy(), starts.shape
    predictions = predictor.predict(points)
    costs = loss.cost(predictions)
    normal, pull = np.zeros((count, size, size)), np.zeros((count, size))
    dampings, calm = np.full(count, damping), np.zeros(count, int)
    active = moved = np.flatnonzero(np.isfinite(costs))
    for _ in range(iterations):
        if not len(active):
            break
        progress.report("Fitting from several starts", count - len(active), count)
        if len(moved):
            jacobian = loss.whitened(predictions[moved], predictor.jacobian(points[moved]))
            transposed = jacobian.swapaxes(1, 2)
            normal[moved] = transposed @ jacobian
            pull[moved] = (transposed @ loss.residuals(predictions[moved])[:, :, None])[:, :, 0]
            active = active[np.isfinite(normal[active]).all(axis=(1, 2)) & np.isfinite(pull[active]).all(axis=1)]
            if not len(active):
                break
        steps = _bounded_steps(points[active], normal[active], pull[active], dampings[active])
        promised = (steps * (pull[active] - (normal[active] @ steps[:, :, None])[:, :, 0] / 2)).sum(axis=1)
        trials = np.clip(points[active] + steps, 0, 1)
        tried = predictor.predict(trials)
        new_costs = loss.cost(tried)
        gained = costs[active] - new_costs
        better = gained > 0
        quality = np.where(better & (promised > 0), gained / promised, -1)
        factors = np.where(quality > 0.75, 0.2, np.where(quality > 0.25, 0.7, np.where(better, 1.5, 4)))
        dampings[active] = np.maximum(dampings[active] * factors, _LEAST_DAMPING)
        small = np.maximum(np.abs(promised), gained) <= tolerance * costs[active] + 1e-30
        calm[active] = np.where(small, calm[active] + 1, 0)
        moved = active[better]
        points[moved], predictions[moved], costs[moved] = trials[better], tried[better], new_costs[better]
        active, moved = (indices[calm[indices] < _CALM_STEPS] for indices in (active, moved))
    return Descent(points, costs, calm >= _CALM_STEPS)
