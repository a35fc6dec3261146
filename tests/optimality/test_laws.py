import numpy as np
import pytest
from problems import smooth_sir, solved
from scipy.optimize import minimize

import ocp
from ocp.optimality.laws import laws_of
from ocp.optimality.minimiser import Instants, Penalised, minimise
from ocp.optimality.problem import Problem

THREE_CHANNELS = ocp.Model(
    time={"end": 5},
    states={"healthy": 5, "ill": 2, "idle": 1},
    controls={"masks": {"min": 0, "max": 1}, "air": {"min": -0.2, "max": 0.6}, "news": {"min": 0.1, "max": 2}},
    equations={
        "healthy": "-healthy*ill*exp(-masks*ill/4)*2^(-air)/exp(news*idle/3)",
        "ill": "healthy*ill*exp(-masks*ill/4)*2^(-air)/exp(news*idle/3) - ill",
        "idle": "ill - idle",
    },
    objective={"minimize": "integral(ill + masks^2 + 0.1*masks + 3*(air - 0.1)^2 + news*news/2)"},
)


def random_hamiltonians(model, count, spread):
    problem, random = Problem(model), np.random.default_rng(1)
    times = np.zeros(count)
    states = problem.initial * random.lognormal(0, 0.7, (count, problem.state_count))
    costates = random.normal(0, 1, states.shape) * 10 ** random.uniform(*spread, (count, 1))
    weights = np.ones(len(problem.form.integral_terms))
    instants = Instants(
        problem.form,
        times,
        states,
        problem.timeline.inputs(times),
        costates,
        weights,
        np.zeros((count, 1)),
        *problem.bounds(times),
    )
    middle = (instants.lower + instants.upper) / 2
    return Penalised(instants, middle, 0 * middle, np.ones(problem.control_count)), middle


def kinds_of(model):
    return [(group.kind, group.controls) for group in laws_of(Problem(model).form.symbols).groups]


@pytest.mark.parametrize(
    ("model", "coupled", "spread"), [(ocp.load("sqeiar"), [0, 1], (-0.5, 1.5)), (THREE_CHANNELS, [0, 1, 2], (-2, 0.7))]
)
def test_the_lambert_law_matches_a_numerical_minimiser_with_any_number_at_a_bound(model, coupled, spread):
    hamiltonian, middle = random_hamiltonians(model, 1500, spread)
    closed, complete = laws_of(hamiltonian.instants.form.symbols).closed_form(hamiltonian, middle)
    assert complete and kinds_of(model)[0] == ("lambert-w", tuple(coupled))
    np.testing.assert_allclose(closed, minimise(hamiltonian, middle, tolerance=1e-12), rtol=0, atol=1e-8)
    at_bound = ((closed == hamiltonian.instants.lower) | (closed == hamiltonian.instants.upper))[:, coupled].sum(axis=1)
    assert np.bincount(at_bound, minlength=len(coupled) + 1).min() >= 20


def test_scipy_finds_nothing_lower_than_the_lambert_law_even_where_h_is_not_convex():
    hamiltonian, middle = random_hamiltonians(THREE_CHANNELS.extend(controls={"masks": {"min": -2}}), 25, (-2, 0))
    closed, _ = laws_of(hamiltonian.instants.form.symbols).closed_form(hamiltonian, middle)
    for row, value in enumerate(hamiltonian.value(closed)):
        one = hamiltonian.take([row])
        box = list(zip(one.instants.lower[0], one.instants.upper[0], strict=True))
        found = [
            minimize(lambda u, one=one: one.value(u[None])[0], start, bounds=box).fun
            for start in (*np.transpose(box), middle[0])
        ]
        assert value <= min(found) + 1e-9


def test_clipping_the_printed_formula_one_by_one_is_off_by_0_045():
    solution = solved("sqeiar")
    law = ocp.Comparison.of({"direct": solution}).laws["u1"]
    assert law["kind"] == "lambert-w"
    assert law["max"] < 2e-3
    assert law["max_if_clipped_separately"] == pytest.approx(0.045, abs=0.002)


@pytest.mark.parametrize(
    ("rate", "cost", "kind"),
    [
        ("beta*(1 - u)*S*I", "u^2", "quadratic"),
        ("beta*(1 - u)^2*S*I", "u", "quadratic"),
        ("beta*(1 - u)*S*I", "if(t < 5, u, 2*u)", "linear"),
        ("beta*exp(-3*u)*S*I", "u^2", "lambert-w"),
        ("beta*exp(-3*u)*S*I", "u", "logarithm"),
        ("beta*exp(-u^2)*S*I", "u^2", "other"),
        ("beta*S*I/(1 + u)", "u^2", "other"),
    ],
)
def test_the_law_is_recognised_from_the_structure_and_minimises_h(rate, cost, kind):
    model = smooth_sir(flows={"infection": {"rate": rate}}, objective={"minimize": f"integral(I + {cost})"})
    assert kinds_of(model) == [(kind, (0,))]
    hamiltonian, middle = random_hamiltonians(model, 200, (1, 3))
    law = laws_of(hamiltonian.instants.form.symbols)(hamiltonian, middle)
    scanned = np.min([hamiltonian.value(0 * middle + value) for value in np.linspace(0, 0.5, 201)], axis=0)
    assert (hamiltonian.value(law) <= scanned + 1e-10).all()
