import pytest
from problems import smooth_sir

import ocp

WITH_KNOB = {
    "an initial value": (0.01, smooth_sir(parameters={"k": 0.01}, states={"I": "k", "S": "1 - I"})),
    "a derived parameter": (0.25, smooth_sir(parameters={"k": 0.25, "gamma": "k", "beta": "2*gamma"})),
    "a bound": (0.1, smooth_sir(parameters={"k": 0.1}, controls={"u": {"max": "k"}})),
    "a start day": (20, smooth_sir(parameters={"k": 20}, controls={"u": {"max": "if(t < k, 0, 0.5)"}})),
    "the end": (40, smooth_sir(parameters={"k": 40}, time={"end": "k"})),
    "a hold": (7, smooth_sir(parameters={"k": 7}, controls={"u": {"hold": "k"}})),
    "a rate limit": (0.05, ocp.load("sir_budget").extend(parameters={"k": 0.05}, controls={"u": {"max_rate": "k"}})),
    "a ramp from a start day": (
        0.01,
        smooth_sir(parameters={"k": 0.01}, controls={"u": {"max_rate": "k", "max": "if(t < 15, 0, 0.5)"}}),
    ),
    "a limit on weekly steps": (
        0.005,
        smooth_sir(parameters={"k": 0.005}, controls={"u": {"max_rate": "k", "hold": 7}}),
    ),
    "a cap": (0.1, ocp.load("sir_cap").extend(parameters={"k": 0.1, "cap": "k"})),
    "a maximum": (0.05, smooth_sir(parameters={"k": 0.05}, objective={"maximize": "final(S) - k*integral(u^2)"})),
}


@pytest.mark.parametrize("name", WITH_KNOB)
def test_marginal_values_match_finite_differences(name):
    value, model = WITH_KNOB[name]
    higher, lower = (ocp.solve(model.with_values(k=value * factor)).objective for factor in (1.01, 0.99))
    slope = (higher - lower) / (0.02 * value)
    assert ocp.solve(model).marginal_values()["k"] == pytest.approx(slope, rel=0.01)
