import epidemics
import numpy as np
import pytest

import ocp
from ocp.analysis.equilibria import SteadyStates
from ocp.analysis.lyapunov import check_candidate, linear_weights
from ocp.analysis.region import Region
from ocp.analysis.reproduction import next_generation
from ocp.files.entries import Entry

LOGARITHMIC = "(alpha + 2*mu)/beta*(I - I_star - I_star*log(I/I_star))"
SIS_FREE = "(S - S_dfe + I)^2/2 + (alpha + 2*mu)/beta*I"
SIS_ENDEMIC = f"(S - S_star + I - I_star)^2/2 + {LOGARITHMIC}"
SIRS_FREE = "(S - S_dfe + I + R)^2/2 + (alpha + 2*mu)/beta*I + (alpha + 2*mu)/(2*kappa)*R^2"
SIRS_ENDEMIC = f"(S - S_star + I - I_star + R - R_star)^2/2 + {LOGARITHMIC} + (alpha + 2*mu)/(2*kappa)*(R - R_star)^2"
SEIRU_LINEAR = (
    "E/(lambda_r + lambda_u + mu)*(lambda_r/(mu + gamma + delta) + lambda_u/(mu + gamma))"
    " + Ir/(mu + gamma + delta) + Iu/(mu + gamma)"
)


def check(model, function, *conditions):
    generation = next_generation(model)
    equilibria = SteadyStates(generation).search()
    region = Region(generation, np.array([list((generation.disease_free | e.state).values()) for e in equilibria]))
    return check_candidate(region, equilibria, Entry(function), list(map(Entry, conditions)))


@pytest.mark.parametrize(
    ("name", "values", "function", "equilibrium"),
    [
        ("sis_basic", {"beta": 0.00015}, SIS_FREE, "disease-free"),
        ("sis_basic", {"beta": 0.0002}, SIS_FREE, "disease-free"),
        ("sis_basic", {}, SIS_ENDEMIC, "endemic"),
        ("sirs", {"beta": 0.00015}, SIRS_FREE, "disease-free"),
        ("sirs", {}, SIRS_ENDEMIC, "endemic"),
        ("sirs", {"gamma": 0}, SIRS_ENDEMIC, "endemic"),
        ("seiru", {"beta": 0.7, "lambda_u": 0.4}, SEIRU_LINEAR, "disease-free"),
    ],
)
def test_the_thesis_functions_pass(name, values, function, equilibrium):
    found = check(ocp.load(name).with_values(values), function)
    assert found.passed and found.equilibrium == equilibrium and "not proof" in found.verdict


def test_the_linear_function_is_the_thesis_one():
    reported, unreported = 1 / (0.715 + 0.001 + 2.6e-5), 1 / (0.715 + 2.6e-5)
    expected = {"E": (0.999 * reported + 0.4 * unreported) / (1.399 + 2.6e-5), "Ir": reported, "Iu": unreported}
    assert linear_weights(next_generation(ocp.load("seiru").with_values(lambda_u=0.4))) == pytest.approx(expected)


def test_a_counterexample_is_real():
    model, function = ocp.load("sis_basic"), "(S - 400)^2 + (I - 240)^2"
    found = check(model, function)
    assert found.problem == "increases" and sum(found.counterexample.values()) <= 1000 + 1e-9
    run = ocp.simulate(model.with_values(found.counterexample).extend(time={"end": 1e-4}))
    assert np.diff(run.along(function, [0, 1e-4]))[0] / 1e-4 == pytest.approx(found.rate, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "values", "function", "problem"),
    [
        ("sis_basic", {}, SIS_ENDEMIC.replace("I_star", "(I_star*(alpha + mu)/(alpha + 2*mu))"), "increases"),
        ("sirs", {}, SIRS_ENDEMIC.replace("(2*kappa)", "(20*kappa)"), "increases"),
        ("sis_basic", {"beta": 0.00020002}, SIS_FREE, "increases"),
        ("seiru", {"beta": 0.7161}, SEIRU_LINEAR, "increases"),
        ("sis_basic", {"beta": 0.0001}, "log(I - 5)", "undefined"),
        ("sis_basic", {"beta": 0.0001}, "I - I + 1", "constant"),
        ("sis_basic", {"beta": 0.0001}, "if(I > 100, I - 2000, I)", "below"),
    ],
)
def test_wrong_candidates(name, values, function, problem):
    assert check(ocp.load(name).with_values(values), function).problem == problem


def test_conditions_cut_the_region():
    model = epidemics.vaccination()
    assert not check(model, "I").passed
    assert check(model, "I", "S <= S_dfe", "V <= V_dfe").passed


def test_each_population_has_its_own_bound():
    assert check(epidemics.host_vector(), "Ih").region == ["Sh + Ih + Rh == 1000", "Sv + Ev + Iv <= 5000"]
    assert check(epidemics.ross_macdonald(), "x").region == ["x <= 1", "y <= 1"]
