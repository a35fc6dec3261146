import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import ocp
from ocp.studies.axes import snake


def test_a_grid_matches_the_closed_form_in_the_order_written(regulator):
    sweep = {"w": {"from": 0.25, "to": 4, "points": 3, "scale": "log"}, "x0": [2, "1/2", 1]}
    study = ocp.run(model=regulator, sweep=sweep, jobs=1)
    table = study.to_frame()
    assert list(zip(table.w, table.x0, strict=True)) == [(w, x0) for w in (0.25, 1, 4) for x0 in (2, 0.5, 1)]
    assert table.objective.tolist() == pytest.approx(table.x0**2 * table.w**0.5 * np.tanh(table.w**-0.5), rel=1e-6)
    assert study.solution(0).objective == pytest.approx(table.objective[0], rel=1e-8)


def test_a_budget_with_its_time_at_each_bound_and_its_price():
    # With the budget B priced at 4.5 - B, the best u is B + 0.5 - t, clipped into its bounds.
    model = ocp.Model(
        time={"end": 4},
        states={"x": 0},
        controls={"u": {"min": 0, "max": 1}},
        equations={"x": "u*(5 - t) - u^2/2"},
        objective={"maximize": "final(x)"},
        constraints={"budget": "integral(u) <= 1"},
    )
    table = ocp.run(model=model, sweep={"budget": {"from": 1, "to": 3.2, "step": 1}}, jobs=1).to_frame()
    assert table.budget.tolist() == [1, 2, 3]
    assert table.objective.tolist() == pytest.approx(1 / 24 + 4.5 * table.budget - table.budget**2 / 2, rel=1e-6)
    assert table.u_at_max.tolist() == pytest.approx(table.budget - 0.5, rel=1e-4)
    assert table.u_at_min.tolist() == pytest.approx(3.5 - table.budget, rel=1e-4)
    assert table.budget_price.tolist() == pytest.approx(4.5 - table.budget, rel=1e-3)


def test_a_list_of_cases_and_a_name_that_is_also_a_column(regulator):
    changes = {"parameters": {"cost": 1, "w": "cost"}}
    cases = [{"cost": 1, "x0": 1}, {"cost": 4, "x0": 3}]
    table = ocp.run(model=regulator, changes=changes, measures={"cost": "effort"}, sweep=cases, jobs=1).to_frame()
    assert table.cost_value.tolist() == [1, 4] and table.cost.tolist() == table.effort.tolist()
    assert table.objective.tolist() == pytest.approx([math.tanh(1), 18 * math.tanh(0.5)], rel=1e-6)


def test_a_point_that_fails_is_marked_and_the_rest_go_on(regulator):
    study = ocp.run(model=regulator, changes={"parameters": {"a": 1, "w": "1/a"}}, sweep={"a": [1, 0, 2]}, jobs=1)
    table = study.to_frame()
    assert not study.ok and table.status.tolist() == ["optimal", "failed", "optimal"]
    assert math.isnan(table.objective[1]) and "infinite" in table.message[1]
    with pytest.raises(ocp.NumericalError, match="no curves"):
        study.solution(1)


def test_warm_starts_do_not_stay_in_a_well_that_has_become_the_worse_one():
    model = ocp.Model(
        time={"end": 1},
        parameters={"tilt": 0},
        states={"x": 0},
        controls={"u": {"min": -2, "max": 2}},
        equations={"x": "u"},
        objective={"minimize": "integral(u^2)/10 + final((x^2 - 1)^2 + tilt*x) + 2"},
    )
    study = ocp.run(model=model, sweep={"tilt": {"from": -0.65, "to": 0.65, "points": 14}}, jobs=1)
    for tilt, found in study.to_frame()[["tilt", "objective"]].to_numpy():
        wells = (
            minimize_scalar(lambda x, a=tilt: x**2 / 10 + (x**2 - 1) ** 2 + a * x + 2, bounds=side).fun
            for side in ((-2, 0), (0, 2))
        )
        assert found == pytest.approx(min(wells), rel=1e-6)
    assert "several" in study.checks[0].detail


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_a_snake_visits_each_point_once_by_single_steps(shape):
    order = snake(shape)
    assert sorted(order) == list(np.ndindex(*shape))
    assert all(np.abs(np.subtract(a, b)).sum() == 1 for a, b in pairwise(order))


@pytest.mark.parametrize("limit", ["effect", "cost"])
def test_the_frontier_shows_a_part_that_is_not_convex(limit):
    # Reaching x costs x² at least, so the frontier is effect = 1/(1 + cost²), whose tangent from 0 touches at 1.
    model = ocp.Model(time={"end": 1}, states={"x": 0}, controls={"u": {"min": 0.1, "max": 1.5}}, equations={"x": "u"})
    measures = {"cost": "integral(u^2)", "effect": "final(1/(1 + x^4))"}
    study = ocp.run(model=model, measures=measures, frontier={"points": 6, "limit": limit}, jobs=1)
    table = study.to_frame()
    assert study.ok and len(table) == 6
    assert (table.cost.min(), table.cost.max()) == pytest.approx((0.01, 2.25), rel=1e-5)
    assert table.effect.tolist() == pytest.approx(1 / (1 + table.cost**2), rel=1e-5)
    assert set(table["shape"][table.cost.between(0.02, 0.75)]) == {"non-convex"}
    assert set(table["shape"][table.cost > 1]) == {"convex"}
    inner = table.dropna(subset="limit")
    slope = -2 * inner.cost * inner.effect**2
    assert inner.shadow_price.tolist() == pytest.approx(slope if limit == "cost" else 1 / slope, rel=1e-3)
