"""The exact minimiser, over a box, of  Σ (B u²/2 + c u) + K exp(-Σ a u),  with every B > 0.

With y = K exp(-Σ a u), stationarity gives u = clip((a y - c)/B). Between the values of y at which a
control meets a bound, the free controls are affine in y, and y = W(K D exp(-s))/D: D sums a²/B over
the free controls, and s is the exponent's part that does not depend on y.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.special import lambertw, wrightomega

from ocp.model.parts import Array

_FAR = 1e100


@dataclass(frozen=True)
class Exponential:
    """A row for each instant, and a column for each control; `amplitude` has one column."""

    quadratic: Array
    linear: Array
    decay: Array
    amplitude: Array
    lower: Array
    upper: Array

    def take(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, part.name)[rows] for part in fields(self)))

    def controls(self, y: Array) -> Array:
        return np.clip((self.decay * y - self.linear) / self.quadratic, self.lower, self.upper)

    def strength(self, controls: Array) -> Array:
        return self.amplitude * np.exp(-(self.decay * controls).sum(axis=1, keepdims=True))

    def value(self, controls: Array) -> Array:
        return (controls * (self.quadratic * controls / 2 + self.linear)).sum(axis=1) + self.strength(controls)[:, 0]

    def corners(self) -> Array:
        """The values of y at which a control meets a bound, in order, between two far ones."""
        meets = np.hstack([(self.quadratic * bound + self.linear) / self.decay for bound in (self.lower, self.upper)])
        meets = np.clip(np.nan_to_num(meets, nan=_FAR), -_FAR, _FAR)
        return np.sort(np.pad(meets, ((0, 0), (1, 1)), constant_values=((0, 0), (-2 * _FAR, 2 * _FAR))), axis=1)

    def on_segment(self, inside: Array) -> tuple[Array, Array]:
        """D, and log(|K| exp(-s)), for the controls that are free at y = `inside`."""
        controls = self.controls(inside)
        free = (controls > self.lower) & (controls < self.upper)
        depth = (free * self.decay**2 / self.quadratic).sum(axis=1, keepdims=True)
        held = (self.decay * np.where(free, -self.linear / self.quadratic, controls)).sum(axis=1, keepdims=True)
        return depth, np.log(np.abs(self.amplitude)) - held


def _convex(problem: Exponential) -> Array:
    """For K >= 0 there is one stationary point, on the principal branch."""
    corners = problem.corners()
    below = sum(y < problem.strength(problem.controls(y)) for y in corners.T[1:-1, :, None])
    ends = np.take_along_axis(corners, below + np.array([0, 1]), axis=1)
    depth, level = problem.on_segment(ends.mean(axis=1, keepdims=True))
    # Wright's omega is W(exp(x)), and does not overflow.
    return problem.controls(np.where(depth > 0, wrightomega(level + np.log(depth)) / depth, np.exp(level)))


def _concave(problem: Exponential) -> Array:
    """For K < 0 there may be several local minima. Each has W >= -1; those of the lower branch are saddles."""
    corners, found = problem.corners(), []
    for first, last in zip(corners.T[:-1, :, None], corners.T[1:, :, None], strict=True):
        depth, level = problem.on_segment((first + last) / 2)
        argument = -depth * np.exp(level)
        y = np.where(depth > 0, lambertw(argument).real / depth, -np.exp(level))
        slack = 1e-9 * np.abs(y)
        exists = (argument >= -1 / np.e) & (y >= first - slack) & (y <= last + slack)
        controls = problem.controls(np.where(exists, y, np.clip(y, first, last)))
        found.append((controls, np.where(exists[:, 0], np.nan_to_num(problem.value(controls), nan=np.inf), np.inf)))
    candidates, values = map(np.array, zip(*found, strict=True))
    return candidates[values.argmin(axis=0), np.arange(len(corners))]


def lambert_law(problem: Exponential) -> Array:
    controls = np.empty(problem.linear.shape)
    rising = problem.amplitude[:, 0] >= 0
    with np.errstate(all="ignore"):
        for rows, law in ((rising, _convex), (~rising, _concave)):
            if rows.any():
                controls[rows] = law(problem.take(rows))
    return controls


def logarithm_law(problem: Exponential) -> Array:
    """One control with a linear cost (B = 0): u = log(K a / c) / a, or a bound if that is better."""
    with np.errstate(all="ignore"):
        inner = np.log(problem.amplitude * problem.decay / problem.linear) / problem.decay
        usable = (problem.amplitude > 0) & np.isfinite(inner)
        ends = np.where(
            (problem.value(problem.upper) < problem.value(problem.lower))[:, None], problem.upper, problem.lower
        )
        return np.where(usable, np.clip(inner, problem.lower, problem.upper), ends)
