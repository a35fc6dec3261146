from dataclasses import replace

import numpy as np
import pytest
from problems import linear_quadratic, model_named, riccati, smooth_sir, solved

import ocp
from ocp.optimality.candidate import Multipliers
from ocp.optimality.certificate import certify
from ocp.simulation.piecewise import Piecewise


def test_a_right_policy_passes_whoever_made_it():
    times = np.linspace(0, 2, 801)
    rate = np.sqrt(1.25)
    state = (rate * np.cosh(rate * (2 - times)) - 0.5 * np.sinh(rate * (2 - times))) / (
        rate * np.cosh(2 * rate) - 0.5 * np.sinh(2 * rate)
    )
    assert ocp.verify(linear_quadratic(), {"t": times, "u": -riccati(times) * state}).status == "optimal"


@pytest.mark.parametrize("name", ["seai", "sqeiar", "sis"])
@pytest.mark.parametrize("factor", [0.5, 0.99])
def test_a_wrong_policy_fails_and_the_residual_is_about_what_it_loses(name, factor):
    best = solved(name)
    table = best.table(np.linspace(0, best.end_time, 1501))
    wrong = ocp.verify(best.model, table | {control: table[control] * factor for control in best.arcs})
    loss = 1 - best.objective / wrong.objective
    assert wrong.status == "inaccurate"
    assert "pontryagin_residual" in wrong.certificate.failures
    assert wrong.certificate.pontryagin_residual > loss / 3


def test_a_misplaced_switch_fails():
    model = ocp.load("sir_budget").extend(
        constraints={"spending": False}, objective={"minimize": "integral(infection + 0.02*u)"}
    )
    (_, on, off) = (arc.start for arc in ocp.solve(model).arcs["u"])

    def status(delay):
        times = [0, on + delay, on + delay, off, off, 100]
        return ocp.verify(model, {"t": times, "u": [0, 0, 0.5, 0.5, 0, 0]}).status

    assert (status(0), status(0.1)) == ("optimal", "inaccurate")


def test_a_stationary_control_that_maximises_the_hamiltonian_fails():
    model = ocp.Model(
        time={"end": 1},
        states={"x": 0},
        controls={"u": {"min": -1, "max": 1}},
        equations={"x": "u"},
        objective={"minimize": "integral(1 + cos(3*u))"},
    )
    assert ocp.verify(model, {"u": 0}).certificate.failures == ["pontryagin_residual"]


def test_each_false_claim_fails_its_own_check():
    solution = solved("sir_lockdown")
    honest = solution.claimed

    def failures(**lies):
        return certify(solution.problem, replace(honest, **lies), 1e-6).certificate.failures

    def scaled(curve):
        return Piecewise(curve.edges, 1.05 * curve.coefficients)

    assert failures() == []
    assert failures(cost=honest.cost * (1 - 1e-5)) == ["objective_error"]
    assert "state_error" in failures(states=scaled(honest.states))
    assert failures(costates=scaled(honest.costates)) == ["costate_error"]
    assert "multiplier_error" in failures(multipliers=Multipliers(-honest.multipliers.endpoint))
    assert "hamiltonian_drift" in failures(multipliers=Multipliers(2 * honest.multipliers.endpoint))


def test_a_breach_between_the_nodes_fails():
    model = model_named("sir_hospital_cap").extend(controls={"u": {"hold": 10}})
    coarse = ocp.solve(model, mesh=10, raise_on_failure=False)
    assert coarse.status == "inaccurate"
    assert "constraint_violation" in coarse.certificate.failures


def test_a_policy_that_ignores_hold_or_max_rate_fails():
    table = ocp.solve(smooth_sir()).table()
    for limit in ({"hold": 7}, {"max_rate": 0.001}):
        assert "constraint_violation" in ocp.verify(smooth_sir(controls={"u": limit}), table).certificate.failures


def test_a_wrong_end_time_fails():
    model = ocp.Model(
        time={"end": {"min": 0.1, "max": 5}},
        states={"x": 1},
        controls={"u": {"min": 0, "max": 1}},
        equations={"x": "-u*x"},
        objective={"minimize": "final(x + t/4)"},
    )
    assert ocp.verify(model, {"t": [0, np.log(4)], "u": 1}).status == "optimal"
    assert ocp.verify(model, {"t": [0, 1.3], "u": 1}).certificate.failures == ["end_time_residual"]


def test_a_jump_in_the_dynamics_at_a_state_is_never_optimal():
    model = smooth_sir(flows={"recovery": {"rate": "if(S < 0.7, 0.3, 0.25)*I"}})
    assert "switch_jump" in ocp.verify(model, {"u": 0}).certificate.failures
