"""What the estimators minimise. Each loss is half a deviance, with the residuals and Jacobian of Fisher scoring."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ocp.calibration.observations import Observed, blocks
from ocp.errors import InputError, Place
from ocp.model.parts import Array

_LEAST_MEAN = 1e-9
_DISPERSIONS = (1e-2, 1e7)


class Loss(Protocol):
    def cost(self, predictions: Array) -> Array:
        """One cost for each row of predictions; infinite where they are not finite."""

    def residuals(self, predictions: Array) -> Array:
        """Data less predictions, in units of the data's spread."""

    def whitened(self, predictions: Array, jacobian: Array) -> Array:
        """The Jacobian in the units of `residuals`."""


def _finite_or_inf(costs: Array) -> Array:
    return np.where(np.isfinite(costs), costs, np.inf)


class Squares:
    """Squared residuals. Each series is divided by its own size, so that deaths count beside cases."""

    def __init__(self, observed: Sequence[Observed]) -> None:
        self.data = np.concatenate([series.values for series in observed])
        self.weights = np.concatenate(
            [np.full(len(s.values), np.sqrt(s.weight) / (np.sqrt(np.mean(s.values**2)) or 1)) for s in observed]
        )

    def cost(self, predictions: Array) -> Array:
        return _finite_or_inf((self.residuals(predictions) ** 2).sum(axis=-1) / 2)

    def residuals(self, predictions: Array) -> Array:
        return (self.data - predictions) * self.weights

    def whitened(self, predictions: Array, jacobian: Array) -> Array:
        return jacobian * self.weights[:, None]


class Counts:
    """Poisson counts, or negative-binomial ones of variance m + m²/k once `dispersions` holds a k for each series.

    A cumulative series is counted by its increments, since only they are independent.
    """

    def __init__(self, observed: Sequence[Observed]) -> None:
        self._observed = observed
        self._later = np.concatenate(
            [np.arange(p.start + 1, p.stop)[: None if s.kind == "cumulative" else 0] for s, p in self._parts()]
        )
        counts = self._increments(np.concatenate([series.values for series in observed])[None])[0]
        #: The observations that count; a negative one has no likelihood.
        self.kept = np.flatnonzero(counts >= 0)
        self.data = counts[self.kept]
        self.owners = np.repeat(np.arange(len(observed)), [len(series.values) for series in observed])[self.kept]
        self._weights = np.array([series.weight for series in observed])[self.owners]
        self.dispersions: Array | None = None
        self.notes = [note for series, part in self._parts() for note in _check_counts(series, counts[part])]

    def _parts(self) -> list[tuple[Observed, slice]]:
        return list(zip(self._observed, blocks(self._observed), strict=True))

    def _increments(self, rows: Array) -> Array:
        counts = rows.copy()
        counts[:, self._later] -= rows[:, self._later - 1]
        return counts

    def means(self, predictions: Array) -> Array:
        return np.maximum(self._increments(predictions)[:, self.kept], 0) + _LEAST_MEAN

    def _spread(self, means: Array) -> Array:
        extra = 0 if self.dispersions is None else means**2 / self.dispersions[self.owners]
        return np.sqrt((means + extra) / self._weights)

    def cost(self, predictions: Array) -> Array:
        means, data = self.means(predictions), self.data
        terms = data * np.log(np.where(data > 0, data, 1) / means)
        if self.dispersions is None:
            terms += means - data
        else:
            k = self.dispersions[self.owners]
            terms += (data + k) * np.log1p((means - data) / (data + k))
        return _finite_or_inf(terms @ self._weights)

    def residuals(self, predictions: Array) -> Array:
        means = self.means(predictions)
        return (self.data - means) / self._spread(means)

    def whitened(self, predictions: Array, jacobian: Array) -> Array:
        return self._increments(jacobian)[:, self.kept] / self._spread(self.means(predictions))[:, :, None]

    def estimate_dispersions(self, predictions: Array, leverages: Array) -> Array:
        """The likeliest k of each series, with Cox and Reid's allowance for what the fit has absorbed."""
        from scipy.optimize import minimize_scalar
        from scipy.special import gammaln

        def cost(log_k: float, data: Array, means: Array, absorbed: Array) -> float:
            k = np.exp(log_k)
            terms = gammaln(data + k) - gammaln(k) - data * log_k - (k + data - absorbed / 2) * np.log1p(means / k)
            return -float(terms.sum())

        columns = (self.data, self.means(predictions[None])[0], leverages)
        groups = [tuple(column[self.owners == index] for column in columns) for index in range(len(self._observed))]
        return np.exp([minimize_scalar(cost, bounds=np.log(_DISPERSIONS), args=group).x for group in groups])


def _check_counts(series: Observed, counts: Array) -> list[str]:
    whole = np.abs(counts - np.round(counts)) < 1e-6
    if not (counts >= 1).any() or (not whole.all() and counts.max() < 10):
        raise InputError(
            f"the series '{series.name}' does not hold counts, which this likelihood needs",
            "Use the estimator least-squares, or give numbers of cases.",
            Place(series.source),
        )
    notes = [] if whole.all() else ["The values are not whole counts, so the likelihood is an approximation."]
    if negative := int((counts < 0).sum()):
        notes.append(f"The likelihood leaves out negative counts and falls in a cumulative count: {negative}.")
    return [f"{series.name}: {note}" for note in notes]
