"""Smooth controls where they meet their bounds, and where the cost hardly depends on them."""

import numpy as np
import pytest
from benchmarks.robustness import variations
from problems import junctions, kinds

import ocp


@pytest.mark.parametrize("backend", ["casadi", "pyomo"])
@pytest.mark.parametrize(("low", "high"), [(0.21, 0.83), (0.4, 0.45), (0.05, 0.99)])
def test_a_clipped_law_is_met_up_to_its_junctions(backend, low, high):
    """The costate is exp(t - 5) - 1, so the law is 1 - exp(t - 5), clipped."""
    model = ocp.Model(
        time={"end": 5},
        states={"x": 2},
        controls={"u": {"min": low, "max": high}},
        equations={"x": "u - x"},
        objective={"minimize": "integral(u^2/2 - x)"},
    )
    solution, times = ocp.solve(model, backend=backend), np.linspace(0, 5, 2001)
    assert kinds(solution, "u") == ["upper", "interior", "lower"]
    np.testing.assert_allclose(junctions(solution, "u"), 5 + np.log([1 - high, 1 - low]), atol=2e-3)
    np.testing.assert_allclose(solution.at(times)["u"], np.clip(1 - np.exp(times - 5), low, high), atol=1e-3)


@pytest.mark.parametrize(("name", "seed", "number"), [("sqeiar", 0, 36), ("sqeiar", 7, 45), ("sis", 7, 56)])
def test_the_methods_agree_where_the_certificate_would_pass_blunter_controls(name, seed, number):
    *_, model = variations(name, number + 1, seed)
    assert ocp.compare(model, ["direct", "sweep"]).agree
