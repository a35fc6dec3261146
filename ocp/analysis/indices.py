"""Indices `[input, output]` from samples of inputs `[sample, input]` and outputs `[sample, output]`."""

import numpy as np
from scipy import stats

from ocp.model.parts import Array

_RESAMPLES = 400
_LEVEL = 0.95


def _is_constant(outputs: Array) -> Array:
    """Outputs that differ by rounding alone, as a conserved total does, have no indices."""
    return np.ptp(outputs, axis=0) <= 1e-11 * np.abs(outputs).max(axis=0)


def latin_hypercube(count: int, dimension: int, seed: int) -> Array:
    return stats.qmc.LatinHypercube(dimension, rng=seed).random(count)


def prcc(inputs: Array, outputs: Array) -> dict[str, Array]:
    """Partial rank correlation coefficients, their two-sided p-values, and Fisher's 95 % intervals."""
    count, dimension = inputs.shape
    freedom = count - dimension - 1
    if freedom < 2:
        return dict.fromkeys(("prcc", "p_value", "low", "high"), np.full((dimension, outputs.shape[1]), np.nan))
    design, ranks = (stats.rankdata(part, axis=0) - (count + 1) / 2 for part in (inputs, outputs))
    # One regression gives them all: a partial correlation is a function of its coefficient's t statistic.
    inverse = np.linalg.pinv(design.T @ design)
    slopes = inverse @ design.T @ ranks
    unexplained = ((ranks - design @ slopes) ** 2).sum(axis=0) + 1e-18 * count**3
    explained = slopes / np.sqrt(np.diag(inverse))[:, None]
    coefficients = np.where(_is_constant(outputs), np.nan, explained / np.sqrt(explained**2 + unexplained))
    with np.errstate(all="ignore"):
        statistic = coefficients * np.sqrt(freedom / (1 - coefficients**2))
        centre, reach = np.arctanh(coefficients), stats.norm.ppf((1 + _LEVEL) / 2) / np.sqrt(freedom - 1)
    return {
        "prcc": coefficients,
        "p_value": 2 * stats.t.sf(np.abs(statistic), freedom),
        "low": np.tanh(centre - reach),
        "high": np.tanh(centre + reach),
    }


def saltelli_design(count: int, dimension: int, seed: int) -> Array:
    """`[matrix, sample, input]`: two Sobol matrices A and B, then A with each column in turn taken from B."""
    first, second = np.hsplit(stats.qmc.Sobol(2 * dimension, rng=seed).random(count), 2)
    return np.stack([first, second, *(np.where(swap, second, first) for swap in np.eye(dimension, dtype=bool))])


def sobol(outputs: Array, seed: int) -> dict[str, Array]:
    """First-order (Saltelli 2010) and total (Jansen) indices of `outputs[matrix, sample, output]`, with 95 %
    bootstrap intervals. SciPy's `sobol_indices` uses the same estimators, but cannot leave out failed samples.
    """
    keys = [f"{order}{end}" for order in ("first", "total") for end in ("", "_low", "_high")]
    count, shape = outputs.shape[1], (len(outputs) - 2, outputs.shape[2])
    if count < 4:
        return dict.fromkeys(keys, np.full(shape, np.nan))
    both = np.concatenate(outputs[:2])
    scale = np.where(_is_constant(both), np.nan, np.abs(both - both.mean(axis=0)).max(axis=0))
    first, second, *mixed = (outputs - both.mean(axis=0)) / scale
    parts = [(first + second) / 2, (first**2 + second**2) / 2]
    parts += [second * (values - first) for values in mixed] + [(values - first) ** 2 / 2 for values in mixed]
    summands, random = np.hstack(parts), np.random.default_rng(seed)
    means = [summands.mean(axis=0, keepdims=True)]
    for _ in range(_RESAMPLES // 20):
        weights = [np.bincount(random.integers(count, size=count), minlength=count) / count for _ in range(20)]
        means.append(np.array(weights) @ summands)
    moments = np.vstack(means).reshape(-1, len(parts), shape[1])
    with np.errstate(all="ignore"):
        indices = moments[:, 2:] / (moments[:, 1:2] - moments[:, :1] ** 2)
        ends = np.quantile(indices[1:], [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0)
    found = np.stack([indices[0], *ends]).reshape(3, 2, *shape).swapaxes(0, 1).reshape(6, *shape)
    return dict(zip(keys, found, strict=True))
