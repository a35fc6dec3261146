"""Unknowns that the data cannot separate, and the combination of them that the data do determine."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ocp.calibration.predictor import Predictor
from ocp.calibration.uncertainty import Linearisation, unit_columns
from ocp.model.parts import Array

# Sines of the angle between an unknown's effect on the fit and what others can imitate.
_PARALLEL = 2e-3
_NEARLY_DEPENDENT = 0.05
_SAME_COEFFICIENT = 0.02
_NO_EFFECT = 1e-10


@dataclass(frozen=True)
class Ridge:
    """`combination` is what the data determine; nothing, for a single unknown without effect."""

    parameters: tuple[str, ...]
    combination: str | None
    value: float | None

    @property
    def is_plain(self) -> bool:
        """Whether the combination has no numeric coefficient."""
        return not re.search(r"\s\d", self.combination or "")

    @property
    def warning(self) -> str:
        *others, last = self.parameters
        if self.combination is None:
            return f"The data say nothing about {last}: it has no effect on the fit. Fix its value, or observe more."
        return (
            f"The data cannot separate {', '.join(others)} and {last}: the best fit is a ridge, along which "
            f"{self.combination} stays near {self.value:.4g}. Fix one of them, or observe another series."
        )


def _whole(coefficients: Array) -> bool:
    return bool(np.allclose(np.abs(coefficients), 1, atol=_SAME_COEFFICIENT))


def _ridge(names: Sequence[str], values: Array, gradient: Array, drift: Callable[[Array], float]) -> Ridge:
    """Name the function of the values that has this gradient: a product where one fits, and else a sum.

    `drift` is the change in the fit at other values. It decides between equal values, where both fit.
    """
    slopes = gradient / gradient[0]
    powers = slopes * values / values[0] if values.all() else np.zeros(len(values))
    is_product = _whole(powers)
    if is_product and _whole(slopes):
        same_product, same_sum = values.copy(), values.copy()
        same_product[:2] *= 0.9, 0.9 ** -np.sign(powers[1])
        same_sum[:2] += 0.1 * values[0] * np.array([-1, np.sign(slopes[1])])
        is_product = drift(same_product) < drift(same_sum)
    if is_product:
        factors = "".join(("*" if power > 0 else "/") + name for name, power in zip(names, powers, strict=True))
        return Ridge(tuple(names), factors[1:], float(np.prod(values ** np.sign(powers))))
    slopes = np.array([np.sign(slope) if _whole(slope) else float(f"{slope:.3g}") for slope in slopes])
    terms = "".join(
        (" + " if slope > 0 else " - ") + ("" if abs(slope) == 1 else f"{abs(slope):g}*") + name
        for name, slope in zip(names, slopes, strict=True)
    )
    return Ridge(tuple(names), terms[3:], float(slopes @ values))


def _weakest(columns: Array, members: Sequence[int]) -> float:
    return float(np.linalg.svd(columns[:, list(members)], compute_uv=False)[-1])


def _fewest(columns: Array, members: list[int]) -> list[int]:
    """The members that it takes to keep the dependence about as close as it is among all of them."""
    limit = max(3 * _weakest(columns, members), _PARALLEL / 10)
    while len(members) > 2:
        fewer = min(
            ([m for m in members if m != dropped] for dropped in members), key=lambda rest: _weakest(columns, rest)
        )
        if _weakest(columns, fewer) > limit:
            break
        members = fewer
    return members


def _dependent_sets(columns: Array, candidates: list[int], is_open: Callable[[list[int]], bool]) -> Iterator[list[int]]:
    """Sets whose effects cancel, the closest first. Each takes in the earlier sets that it touches."""
    joined = {index: {index} for index in candidates}
    while len(candidates) > 1 and _weakest(columns, candidates) < _NEARLY_DEPENDENT:
        pair = list(min(combinations(candidates, 2), key=lambda pair: _weakest(columns, pair)))
        members = pair if _weakest(columns, pair) < _PARALLEL else _fewest(columns, candidates)
        if is_open(members):
            whole = set().union(*(joined[index] for index in members))
            joined |= dict.fromkeys(whole, whole)
            yield sorted(whole)
        flat = np.linalg.svd(columns[:, members], full_matrices=False)[2][-1]
        spare = members[-1 if len(members) == 2 else int(np.argmax(np.abs(flat)))]
        candidates = [index for index in candidates if index != spare]


def find_ridges(predictor: Predictor, linear: Linearisation, point: Array) -> list[Ridge]:
    """Unknowns without effect, then sets with dependent effects that leave a value quite open at this noise."""
    unknowns, confidence = predictor.unknowns, predictor.plan.options.confidence
    columns, norms = unit_columns(linear.jacobian)
    values, slopes = unknowns.values(point), unknowns.slopes(point)
    size = np.maximum(np.abs(values) / slopes, 0.02 * np.isin(point, (0, 1)))

    def is_open(members: list[int]) -> bool:
        return bool((linear.half_widths(confidence, members) > size[members] / 2).any())

    def drift(members: list[int], moved: Array) -> float:
        other = values.copy()
        other[members] = moved
        return float(np.linalg.norm(np.diff(predictor.predict(np.array([point, unknowns.point(other)])), axis=0)))

    idle = norms <= _NO_EFFECT * min(norms.max(), 1)
    ridges = [Ridge((unknowns.names[index],), None, None) for index in np.flatnonzero(idle)]
    for members in _dependent_sets(columns, np.flatnonzero(~idle).tolist(), is_open):
        strongest = np.linalg.svd(columns[:, members], full_matrices=False)[2][0]
        names, gradient = [unknowns.names[m] for m in members], strongest * (norms / slopes)[members]
        wider = _ridge(names, values[members], gradient, partial(drift, members))
        # A plain sum or product within a wider set still tells the user which value to fix.
        ridges = [
            ridge
            for ridge in ridges
            if not set(ridge.parameters) <= set(wider.parameters) or (ridge.is_plain and not wider.is_plain)
        ]
        ridges.append(wider)
    return ridges
