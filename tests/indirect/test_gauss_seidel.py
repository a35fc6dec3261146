import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import REFERENCES, THREE_SYSTEMS, linear_quadratic, model_named, order_of, riccati, solved

import ocp
from ocp.indirect.passes import Grid
from ocp.indirect.semi_implicit import SemiImplicit
from ocp.optimality.problem import Problem
from ocp.simulation.piecewise import Steps


def states_under(model, step, controls):
    problem = Problem(model)
    stepper = SemiImplicit(problem.form.symbols, tuple(problem.is_compartment.tolist()))
    grid = Grid(problem, Steps(step * np.arange(len(controls) + 1.0), stepper.fractions))
    return stepper.forward(grid, controls[:, None]).values[:, : problem.state_count]


@pytest.mark.parametrize("name", THREE_SYSTEMS)
def test_it_is_of_first_order(name):
    meshes = (1000, 2000, 4000)
    solutions = [ocp.solve(name, "gauss-seidel", mesh=n, raise_on_failure=False) for n in meshes]
    errors = [solution.certificate.method_objective / REFERENCES[name].objective - 1 for solution in solutions]
    assert order_of(meshes, errors) == pytest.approx(1, abs=0.1)
    assert solutions[-1].details["error_estimate"] == pytest.approx(abs(errors[-1]), rel=0.2)


@pytest.mark.parametrize("name", THREE_SYSTEMS)
def test_its_default_is_within_a_thousandth(name):
    solution = solved(name, "gauss-seidel")
    for objective in (solution.objective, solution.certificate.method_objective):
        assert objective == pytest.approx(REFERENCES[name].objective, rel=1e-3)


@pytest.mark.parametrize("name", THREE_SYSTEMS)
@given(seed=st.integers(0, 10**6), step=st.sampled_from([5.0, 50.0]))
def test_it_stays_positive_at_any_step(name, seed, step):
    model = model_named(name)
    controls = np.random.default_rng(seed).random((30, len(model.controls))).round() * Problem(model).highest
    assert (states_under(model, step, controls) > 0).all()


@pytest.mark.parametrize("name", THREE_SYSTEMS)
def test_a_whole_solve_at_five_day_steps_is_positive_but_not_optimal(name):
    solution = ocp.solve(name, "gauss-seidel", mesh=int(model_named(name).time.end / 5), raise_on_failure=False)
    assert solution.status == "inaccurate"
    assert (solution.claimed.states(solution.claimed.states.edges) > 0).all()


def test_it_matches_the_printed_state_update_step_for_step():
    step, controls = 0.3, np.random.default_rng(0).random((40, 2))
    (s, a, i), expected = (4.0, 2.0, 2.0), [(4.0, 2.0, 2.0)]
    for v1, v2 in controls:

        def force(a, i, v1=v1, v2=v2):
            return (1 - v1) * a / (2 + a) + (1 - v2) * 2 * i / (1 + i)

        s = (s + step * (1.5 * 8 + 0.4 * a + 0.5 * i)) / (1 + step * (1.5 + force(a, i)))
        a = (a + step * 0.5 * s * force(a, i)) / (1 + step * (0.1 + 1.5 + 0.4))
        i = (i + step * (0.5 * s * force(a, i) + 0.1 * a)) / (1 + step * (1.5 + 0.5))
        expected.append((s, a, i))
    np.testing.assert_allclose(states_under(ocp.load("sis"), step, controls), expected, rtol=1e-13)


def test_the_single_pass_costs_about_8_7_and_is_never_optimal():
    solution = ocp.solve("sis", "gauss-seidel", single_pass=True, raise_on_failure=False)
    assert solution.objective == pytest.approx(8.71, abs=0.03)
    assert (
        ocp.solve("sis", "gauss-seidel", single_pass=True, tol=0.1, mesh=100, raise_on_failure=False).status
        == "inaccurate"
    )


def test_a_state_that_may_be_negative_is_handled():
    assert ocp.solve(linear_quadratic(start=-1), "gauss-seidel").objective == pytest.approx(riccati(0) / 2, rel=1e-3)
