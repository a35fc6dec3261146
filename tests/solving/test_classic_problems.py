import numpy as np
import pytest
from benchmarks import robustness
from problems import junctions, kinds, smooth_sir, solved
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ocp

PUBLISHED = {
    "bryson_denham": 4,
    "catalyst_mixing": -0.04805569,
    "hypersensitive": 3.362057,
    "minimum_time": 2,
    "seir_vaccine_supply": 17.723885,
    "sir_hospital_cap": 2.33806,
    "sir_lockdown": 0.5949026,
    "tuberculosis": 5152.07310,
    "tumour": 7571.670,
    "goddard": 1.01283,
    "goddard_feet": 18550.87,
    "brachistochrone": np.sqrt(np.pi / 9.81),
}


@pytest.mark.parametrize("backend", ["casadi", "pyomo"])
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optima(name, backend):
    assert solved(name, backend=backend).objective == pytest.approx(PUBLISHED[name], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "control", "expected", "times", "slack"),
    [
        ("sir_lockdown", "u", ["lower", "upper", "lower"], [14.3, 34.3], 0.15),
        ("sir_hospital_cap", "u", ["lower", "boundary", "lower"], None, 0),
        ("catalyst_mixing", "u", ["upper", "singular", "lower"], [0.136299, 0.725230], 1e-3),
        ("minimum_time", "u", ["upper", "lower"], [1], 1e-4),
        ("goddard", "thrust", ["upper", "singular", "lower"], None, 0),
        ("goddard_feet", "thrust", ["upper", "singular", "lower"], None, 0),
        ("seai_linear", "u1", ["upper", "lower"], [1.6], 0.05),
        ("seai_linear", "u2", ["upper", "lower"], [3.35], 0.05),
        ("seai_linear", "u3", ["upper", "lower"], [2.5], 0.05),
        ("seai_linear", "u4", ["upper", "singular", "lower"], [5.35, 90.3], 0.05),
        ("sqeiar_linear", "u1", ["upper", "interior", "lower"], [10.45, 10.45], 0.15),
        ("sqeiar_linear", "u2", ["upper", "interior", "lower"], [9.85, 9.85], 0.15),
        ("sqeiar_linear", "u3", ["upper", "singular", "lower"], [18.0, 38.5], 0.15),
    ],
)
def test_arcs(name, control, expected, times, slack):
    assert kinds(solved(name), control) == expected
    if times:
        np.testing.assert_allclose(junctions(solved(name), control), times, atol=slack)


def test_the_optima_of_the_linear_models_and_the_end_time_of_the_tumour():
    assert solved("seai_linear").objective == pytest.approx(1199.55, rel=1e-5)
    assert solved("sqeiar_linear").objective == pytest.approx(2440.2893, rel=1e-6)
    assert solved("tumour").end_time == pytest.approx(1.196, abs=1e-3)


def test_singular_controls_do_not_ring():
    arc = solved("catalyst_mixing").arcs["u"][1]
    controls = solved("catalyst_mixing").at(np.linspace(arc.start, arc.end, 2001)[1:-1])["u"]
    np.testing.assert_allclose(controls, 0.227142, atol=1e-3)
    for name, control in (("seai_linear", "u4"), ("sqeiar_linear", "u3")):
        arc = solved(name).arcs[control][1]
        controls = solved(name).at(np.linspace(arc.start, arc.end, 2001)[1:-1])[control]
        assert np.abs(np.diff(controls)).sum() < 1.05 * abs(controls[0] - controls[-1])


def test_the_hospital_cap_follows_its_closed_form():
    solution = solved("sir_hospital_cap")
    entry = brentq(lambda s: 1 - s + 0.5 * np.log(s / 0.99) - 0.1, 0.5, 0.99)
    assert solution.objective == pytest.approx((entry - 0.5 - 0.5 * np.log(entry / 0.5)) / 0.025, rel=1e-6)
    ((start, end),) = solution.constraints["beds"].intervals
    assert end - start == pytest.approx((entry - 0.5) / 0.025, abs=0.05)
    along = solution.at(np.linspace(start + 0.01, end - 0.1, 200))
    np.testing.assert_allclose(along["u"], 1 - 0.5 / along["S"], atol=1e-4)


def test_the_fishery_holds_the_stock_at_its_singular_level():
    solution, level = solved("fishery"), 0.45
    assert kinds(solution, "effort") == ["lower", "singular", "upper"]
    assert junctions(solution, "effort")[0] == pytest.approx(np.log(9 * level / (1 - level)), abs=1e-3)
    assert solution.at(10)["x"] == pytest.approx(level, abs=1e-5)


def test_one_index_case_in_a_nation_by_both_methods():
    assert solved("index_case").objective == pytest.approx(solved("index_case", "sweep").objective, rel=1e-6)


def test_the_seasonal_cap_holds_every_winter_by_an_outside_integrator():
    solution = solved("seasonal_cap")
    times = np.linspace(0, 1095, 20001)
    controls = solution.at(times)["u"]

    def slope(t, y):
        u = np.interp(t, times, controls)
        new = 0.4 * (1 + 0.3 * np.cos(2 * np.pi * t / 365)) * (1 - u) * y[0] * y[1]
        return [(1 - y[0] - y[1]) / 300 - new, new - 0.2 * y[1], u**2 + y[1]]

    run = solve_ivp(slope, (0, 1095), [0.55, 0.002, 0], rtol=1e-8, atol=1e-12, max_step=1)
    assert run.y[1].max() < 0.015 * 1.001
    assert run.y[2, -1] == pytest.approx(solution.objective, rel=1e-5)
    assert {int((start + 100) // 365) for start, _ in solution.constraints["beds"].intervals} >= {0, 1, 2}


def test_an_epidemic_that_is_all_but_ended_and_then_returns():
    model = list(robustness.variations("sis", 5, seed=1))[-1]
    comparison = ocp.compare(model, ["direct", "sweep"])
    assert comparison.agree, comparison.verdict
    assert comparison["direct"].to_frame()["Is"].min() < 1e-4


def test_a_compartment_that_stays_empty_keeps_its_costate():
    model = smooth_sir(
        states={"V": 0}, controls={"v": {"min": 0, "max": 0.02}}, flows={"jab": {"from": "S", "to": "V", "rate": "v*S"}}
    )
    solution = ocp.solve(model.with_values(v=0))
    assert solution.objective == pytest.approx(ocp.solve(smooth_sir()).objective, rel=1e-6)
    assert abs(solution.initial_costate["V"]) < 1e-4


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_symmetric_problem_does_not_end_on_its_saddle(method):
    model = ocp.Model(
        time={"end": 1},
        states={"x": 0},
        controls={"u": {"min": -2, "max": 2}},
        equations={"x": "u"},
        objective={"minimize": "integral(u^2/10) + final((x^2 - 1)^2)"},
    )
    assert ocp.solve(model, method).objective == pytest.approx(0.0975, rel=1e-6)


def test_a_kink_in_the_dynamics_is_rounded_off_and_then_checked():
    model = smooth_sir(flows={"care": {"from": "I", "to": "R", "rate": "min(0.05*I, 0.002)"}})
    solution = ocp.solve(model)
    assert solution.objective == pytest.approx(
        ocp.solve(model, "sweep", max_iterations=60, raise_on_failure=False).objective, rel=1e-4
    )
