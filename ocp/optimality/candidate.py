"""What a method claims to be the optimum, before anyone has checked it."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ocp.model.parts import Array
from ocp.simulation.piecewise import Piecewise
from ocp.simulation.policy import Policy


@dataclass(frozen=True)
class Multipliers:
    """The prices of the constraints. Those of the path rows are a density in time plus point masses.

    Columns beyond the path rows, if any, are the forces of outside constraints on the states and controls.
    """

    endpoint: Array = field(default_factory=lambda: np.empty(0))
    density: Piecewise | None = None
    mass_times: Array = field(default_factory=lambda: np.empty((0, 2)))  # a time, and a time on its side
    masses: Array = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def width(self) -> int:
        return 0 if self.density is None else self.density.coefficients.shape[2]

    def density_at(self, times: Array, inside: Array | None, count: int) -> Array:
        values = np.zeros((*times.shape, count))
        if self.density is not None:
            values[..., : self.width] = self.density(times, inside)
        return values

    def padded_masses(self, count: int) -> Array:
        return np.pad(self.masses, ((0, 0), (0, count - self.masses.shape[1])))

    def path_totals(self, count: int) -> Array:
        """The whole multiplier of each of the `count` path rows."""
        if self.density is None:
            return np.zeros(count)
        coefficients = self.density.coefficients
        means = (coefficients / np.arange(1, coefficients.shape[1] + 1)[:, None]).sum(axis=1)
        return (np.diff(self.density.edges) @ means + self.padded_masses(self.width).sum(axis=0))[:count]

    def record(self) -> dict[str, Any]:
        density = self.density and self.density.record()
        return {"endpoint": self.endpoint, "density": density, "mass_times": self.mass_times, "masses": self.masses}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        density = record["density"] and Piecewise.from_record(record["density"])
        masses = np.array(record["masses"], float) if len(record["masses"]) else np.empty((0, 0))
        times = np.array(record["mass_times"], float).reshape(-1, 2)
        return cls(np.array(record["endpoint"], float), density, times, masses)


@dataclass(frozen=True)
class Candidate:
    policy: Policy
    states: Piecewise
    costates: Piecewise
    cost: float  # minimised, so a maximised objective has its sign turned
    integrals: Array
    peaks: Array
    multipliers: Multipliers = field(default_factory=Multipliers)

    @property
    def end(self) -> float:
        return self.policy.end

    @property
    def final_state(self) -> Array:
        return self.states.coefficients[-1].sum(axis=0)

    def record(self) -> dict[str, Any]:
        curves = {name: getattr(self, name).record() for name in ("policy", "states", "costates", "multipliers")}
        return {**curves, "cost": self.cost, "integrals": self.integrals, "peaks": self.peaks}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(
            Policy.from_record(record["policy"]),
            Piecewise.from_record(record["states"]),
            Piecewise.from_record(record["costates"]),
            np.nan if record["cost"] is None else record["cost"],
            np.array(record["integrals"], float),
            np.array(record["peaks"], float),
            Multipliers.from_record(record["multipliers"]),
        )
