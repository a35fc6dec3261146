"""Incremental cost-effectiveness: which options are worth considering, and what each step up costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

Verdict = Literal["efficient", "dominated", "extendedly dominated", "equivalent"]
# Of the values' size: the least range, for options that differ by nothing but the integrator's error.
_FLOOR = 1e-3


@dataclass(frozen=True)
class Standing:
    """`versus` is the option that `icer` is measured against, or one that beats or equals this one."""

    verdict: Verdict
    versus: int | None = None
    icer: float | None = None


def standings(costs: Sequence[float], gains: Sequence[float], resolution: float = 0.0) -> list[Standing]:
    """Rank options by cost (less is better) and gain (more is better).

    An option is dominated if another costs no more and gains no less, and extendedly dominated if a mix of two
    others does. Differences under `resolution`, as a share of the whole range, are ties; the first of a tie stays.
    """
    if not costs:
        return []
    cost_gap, gain_gap = (resolution * (max(v) - min(v) + _FLOOR * max(map(abs, v))) for v in (costs, gains))
    found: dict[int, Standing] = {}
    kept: list[int] = []
    for at in sorted(range(len(costs)), key=lambda index: (costs[index], -gains[index], index)):
        while kept and costs[at] - costs[kept[-1]] <= cost_gap and gains[at] - gains[kept[-1]] > gain_gap:
            found[kept.pop()] = Standing("dominated", at)
        if not kept or gains[at] - gains[kept[-1]] > gain_gap:
            kept.append(at)
        elif costs[at] - costs[kept[-1]] > cost_gap or gains[kept[-1]] - gains[at] > gain_gap:
            found[at] = Standing("dominated", kept[-1])
        else:
            kept[-1], twin = sorted((at, kept[-1]))
            found[twin] = Standing("equivalent", kept[-1])

    def ratio(before: int, after: int) -> float:
        return (costs[after] - costs[before]) / (gains[after] - gains[before])

    hull: list[int] = []
    for at in kept:
        while len(hull) > 1:
            before, middle = hull[-2:]
            if costs[middle] - costs[before] - ratio(before, at) * (gains[middle] - gains[before]) <= cost_gap:
                break
            hull.pop()
        hull.append(at)
    for at in set(kept) - set(hull):
        found[at] = Standing("extendedly dominated", next(other for other in hull if gains[other] > gains[at]))
    found[hull[0]] = Standing("efficient")
    found |= {at: Standing("efficient", before, ratio(before, at)) for before, at in pairwise(hull)}
    return [found[index] for index in range(len(costs))]
