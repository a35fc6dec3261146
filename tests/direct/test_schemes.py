import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import REFERENCES, linear_quadratic, order_of, riccati, smooth_sir

import ocp


@pytest.mark.parametrize(
    ("scheme", "degree", "order", "meshes"),
    [
        ("trapezoid", None, 2, (16, 32, 64)),
        ("hermite-simpson", None, 4, (4, 8, 16)),
        ("radau", 1, 1, (64, 128, 256)),
        ("radau", 2, 3, (16, 32, 64)),
        ("radau", 3, 5, (8, 12, 16)),
        ("gauss-legendre", 1, 2, (16, 32, 64)),
        ("gauss-legendre", 2, 4, (4, 8, 16)),
        ("gauss-legendre", 3, 6, (2, 4, 8)),
    ],
)
def test_each_scheme_converges_at_its_order(scheme, degree, order, meshes):
    solutions = [
        ocp.solve(linear_quadratic(), scheme=scheme, degree=degree, mesh=n, raise_on_failure=False) for n in meshes
    ]
    costs = [solution.certificate.method_objective - riccati(0) / 2 for solution in solutions]
    costates = [solution.initial_costate["x"] - riccati(0) for solution in solutions]
    assert order_of(meshes, costs) == pytest.approx(order, abs=0.25)
    assert order_of(meshes, costates) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("method", ["direct", "sweep"])
@settings(max_examples=12)
@given(a=st.floats(-2, 0.8), r=st.floats(0.2, 5), exponent=st.integers(-3, 7))
def test_a_linear_quadratic_problem_matches_its_closed_form(method, a, r, exponent):
    start, times = 10.0**exponent, np.linspace(0, 2, 9)
    solution = ocp.solve(linear_quadratic(a, r, start), method)
    found = solution.at(times)
    assert solution.objective == pytest.approx(riccati(0, a, r) * start**2 / 2, rel=1e-6)
    costates = riccati(times, a, r) * found["x"]
    np.testing.assert_allclose(found["lambda_x"], costates, atol=2e-3 * costates.max())
    np.testing.assert_allclose(found["u"], -costates / r, atol=3e-3 * costates.max() / r)


@pytest.mark.parametrize(("scheme", "tol"), [("gauss-legendre", 1e-6), ("hermite-simpson", 1e-6), ("trapezoid", 1e-4)])
@pytest.mark.parametrize("name", ["seai", "sis"])
def test_every_scheme_refines_to_the_tolerance(scheme, tol, name):
    assert ocp.solve(name, scheme=scheme, tol=tol).objective == pytest.approx(REFERENCES[name].objective, rel=tol)


def test_a_fixed_mesh_is_kept_and_a_coarse_one_is_not_called_optimal():
    edges = [0, 5, 20, 60, 100]
    solution = ocp.solve("seai", mesh=edges, raise_on_failure=False)
    assert solution.policy.curve.edges.tolist() == edges
    assert solution.status == "inaccurate"


def test_a_tighter_tolerance_is_met():
    tight = ocp.solve("seai", tol=1e-9)
    assert tight.objective == pytest.approx(ocp.solve("seai", "sweep", tol=1e-9).objective, rel=2e-9)


@pytest.mark.parametrize("population", [8, 67e6])
def test_the_size_of_the_population_does_not_matter(population):
    model = smooth_sir(
        states={"S": 0.99 * population, "I": 0.01 * population},
        flows={"infection": {"rate": f"beta*(1 - u)*S*I/{population}"}},
        objective={"minimize": f"integral(infection + {0.05 * population}*u^2)"},
    )
    assert ocp.solve(model).objective / population == pytest.approx(ocp.solve(smooth_sir()).objective, rel=1e-6)


def test_new_values_reuse_the_compiled_model_and_a_warm_start_saves_iterations():
    first = ocp.solve("seai")
    model = first.model.with_values(w1=21)
    warm, cold = ocp.solve(model, warm_start=first), ocp.solve(model)
    assert warm.problem.form is first.problem.form
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.iterations < cold.iterations / 2
