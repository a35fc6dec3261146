"""The sweep of the textbooks on `seai`: NumPy, RK4, adjoints by hand, and the average of old and new controls."""

import numpy as np

from benchmarks.peers.systems import seai

WEIGHTS = np.array([20.0, 40, 30, 50])


def _adjoint(costate, state, u):
    (l1, l2, l3, l4), (s, _, a, i), (u1, u2, u3, u4) = costate, state, u
    return np.array(
        [
            (0.0015 * (1 - u1) * a + 0.002 * (1 - u2) * i) * (l1 - l2) + 0.06 * l1,
            0.0668 * l2 - 0.86 * 0.0068 * l3 - 0.14 * 0.0068 * l4,
            -1 + 0.0015 * (1 - u1) * s * (l1 - l2) + 0.15 / (1 + 0.25 * a) ** 2 * (l3 - l1) + (1 + u3) * l3 - 0.94 * l4,
            -1 + 0.002 * (1 - u2) * s * (l1 - l2) + 0.02 / (1 + 0.03 * i) ** 2 * (l4 - l1) + (0.13 + u4) * l4,
        ]
    )


def _runge_kutta(slope, value, h, first, last):
    middle = [(a + b) / 2 for a, b in zip(first, last, strict=True)]
    k1 = slope(value, *first)
    k2 = slope(value + h / 2 * k1, *middle)
    k3 = slope(value + h / 2 * k2, *middle)
    return value + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(value + h * k3, *last))


def sweep(steps=1000, tolerance=1e-4):
    """The cost of the policy found, and the number of iterations."""
    system = seai()
    h, u = system.end / steps, np.zeros((steps + 1, 4))
    x, costates = np.zeros((steps + 1, 5)), np.zeros((steps + 1, 4))
    x[0, :4] = system.start

    def slope(state, controls):
        slopes, cost = system.equations(state[:4], controls, np.exp)
        return np.array([*slopes, cost])

    for iteration in range(1, 501):
        for n in range(steps):
            x[n + 1] = _runge_kutta(slope, x[n], h, [u[n]], [u[n + 1]])
        for n in range(steps, 0, -1):
            costates[n - 1] = _runge_kutta(_adjoint, costates[n], -h, [x[n, :4], u[n]], [x[n - 1, :4], u[n - 1]])
        (s, _, a, i, _), (l1, l2, l3, l4) = x.T, costates.T
        law = np.column_stack([0.0015 * s * a * (l2 - l1), 0.002 * s * i * (l2 - l1), l3 * a, l4 * i]) / WEIGHTS
        u, old = (u + np.clip(law, 0, system.upper)) / 2, u
        if np.abs(u - old).sum() <= tolerance * np.abs(u).sum():
            return x[-1, 4], iteration
    raise RuntimeError("the textbook sweep did not converge")
