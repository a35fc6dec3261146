from fractions import Fraction
from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp.studies.dominance import standings


def test_worked_example():
    # C costs more than B and gains less. B to D costs 16000/1 and D to E 4000/2, so D goes; B to E is 20000/3.
    options = {"A": (0, 0), "B": (10_000, 4), "C": (12_000, 3), "D": (26_000, 5), "E": (30_000, 7), "F": (60_000, 8)}
    names = list(options)
    found = dict(zip(names, standings(*zip(*options.values(), strict=True)), strict=True))
    assert {name: (s.verdict, None if s.versus is None else names[s.versus]) for name, s in found.items()} == {
        "A": ("efficient", None),
        "B": ("efficient", "A"),
        "C": ("dominated", "B"),
        "D": ("extendedly dominated", "E"),
        "E": ("efficient", "B"),
        "F": ("efficient", "E"),
    }
    assert [s.icer for s in found.values()] == pytest.approx([None, 2500, None, None, 20_000 / 3, 30_000])


def test_noise_makes_a_tie_and_not_a_ratio():
    found = standings([0, 5 + 1e-9, 5], [0, 10, 10 + 1e-9], resolution=1e-5)
    assert [s.verdict for s in found] == ["efficient", "efficient", "equivalent"]


def test_a_small_gain_on_a_large_total_counts():
    assert standings([0, 5], [1e8, 1e8 + 100], resolution=1e-5)[1].icer == pytest.approx(0.05)


@given(st.lists(st.tuples(st.integers(-5, 12), st.integers(-5, 12)), min_size=1, max_size=8, unique=True))
def test_verdicts_follow_their_definitions(options):
    found = standings(*zip(*options, strict=True), resolution=1e-9)
    for (cost, gain), standing in zip(options, found, strict=True):
        others = [other for other in options if other != (cost, gain)]
        dominated = any(c <= cost and g >= gain for c, g in others)
        mixed = any(
            g1 < gain < g2 and c1 + (c2 - c1) * Fraction(gain - g1, g2 - g1) < cost
            for (c1, g1), (c2, g2) in permutations(others, 2)
        )
        assert standing.verdict == ("dominated" if dominated else "extendedly dominated" if mixed else "efficient")
    ratios = [s.icer for _, s in sorted(zip(options, found, strict=True), key=lambda p: p[0]) if s.icer is not None]
    assert ratios == sorted(ratios)
