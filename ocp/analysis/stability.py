"""An equilibrium and its linear stability."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ocp.model.parts import Array

#: An eigenvalue's real part counts as zero below this share of the Jacobian's largest eigenvalue.
ZERO_RATE = 1e-10
_MOST_FOR_HURWITZ = 12


@dataclass(frozen=True)
class Equilibrium:
    """`stability` is `stable`, `unstable`, `neutral` (attracting, but one of a continuum) or `undecided`."""

    kind: str
    state: dict[str, float]
    stability: str
    eigenvalues: tuple[complex, ...]
    #: a1, a2, ... of the characteristic polynomial λⁿ + a1 λⁿ⁻¹ + ..., and its Hurwitz determinants.
    coefficients: tuple[float, ...]
    determinants: tuple[float, ...]

    @property
    def stable(self) -> bool:
        return self.stability in ("stable", "neutral")

    def to_json(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "state": self.state,
            "stable": self.stable,
            "stability": self.stability,
            "eigenvalues": [[value.real, value.imag] for value in self.eigenvalues],
            "routh_hurwitz": {"coefficients": self.coefficients, "determinants": self.determinants},
        }

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        eigenvalues = tuple(complex(*pair) for pair in record["eigenvalues"])
        hurwitz = (tuple(record["routh_hurwitz"][key]) for key in ("coefficients", "determinants"))
        return cls(record["kind"], record["state"], record["stability"], eigenvalues, *hurwitz)


def hurwitz_determinants(coefficients: Array) -> tuple[float, ...]:
    """The leading minors of the Hurwitz matrix. All are positive exactly when every root has a negative real part."""
    degree = len(coefficients)
    padded = np.concatenate([np.zeros(degree), [1], coefficients, np.zeros(degree)])
    row, column = np.indices((degree, degree))
    matrix = padded[degree + 2 * column - row + 1]
    return tuple(float(np.linalg.det(matrix[:size, :size])) for size in range(1, degree + 1))


def classify(kind: str, state: dict[str, float], jacobian: Array, family: int = 0) -> Equilibrium:
    """`family` is the dimension of the continuum of equilibria that this one belongs to."""
    eigenvalues = np.linalg.eigvals(jacobian).astype(complex)
    zero = ZERO_RATE * np.abs(eigenvalues).max(initial=0)
    eigenvalues = np.sort(np.where(np.abs(eigenvalues) <= zero, 0, eigenvalues))[::-1]
    critical = np.count_nonzero(np.abs(eigenvalues.real) <= zero)
    if np.any(eigenvalues.real > zero):
        stability = "unstable"
    else:
        stability = "stable" if not critical else "neutral" if critical <= family else "undecided"
    coefficients: Any = np.poly(eigenvalues)[1:].real if 0 < len(eigenvalues) <= _MOST_FOR_HURWITZ else np.empty(0)
    return Equilibrium(
        kind,
        state,
        stability,
        tuple(eigenvalues.tolist()),
        tuple(coefficients.tolist()),
        hurwitz_determinants(coefficients),
    )
