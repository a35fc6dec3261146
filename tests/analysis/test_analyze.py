import json

import epidemics
import numpy as np
import pytest

import ocp
from ocp.files.output import json_text
from ocp.report.results import view_of
from ocp.simulation.piecewise import Piecewise
from ocp.simulation.policy import Policy


def test_command_stores_a_result_that_loads_back(cli, tmp_path):
    options = ["--vary", "beta=0:0.001", "--vary", "kappa=0.1:0.3", "--threshold", "kappa", "--portrait", "I", "R"]
    done = cli("analyze", "sirs", *options, "--out", tmp_path, "--json")
    found = done.json
    assert done.code == 0 and found["R0"] == pytest.approx(2.5) and found["bifurcation"] == "forward"
    assert [(e["kind"], e["stable"]) for e in found["equilibria"]] == [("disease-free", False), ("endemic", True)]
    assert found["elasticities"]["kappa"] == pytest.approx(-0.75) and found["thresholds"] == pytest.approx(
        {"kappa": 0.45}
    )
    beta, kappa = map(np.array, found["scan"]["axes"].values())
    np.testing.assert_allclose(found["scan"]["values"], 1000 * beta[:, None] / (kappa + 0.05))

    loaded = ocp.load_result(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())
    assert json.loads(json_text(loaded.record())).items() <= stored.items()
    assert list(loaded.to_frame()["stability"]) == ["unstable", "stable"] and "R0 = 2.5" in repr(loaded)
    np.testing.assert_allclose(loaded.portrait.curves[:, -1], np.tile([80, 400], (16, 1)), rtol=0.5)
    figures = {"scan", "bifurcation", "portrait", "elasticities", "effective", "flows"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures


def test_the_warning_comes_first_and_the_formula_is_in_the_model_language(cli):
    lines = [line for line in cli("analyze", "seai_backward").out.splitlines() if line]
    assert lines[1].startswith("R0 < 1 is not enough")
    formula = next(line for line in lines if line.startswith("R0 = ")).removeprefix("R0 = ")
    assert ocp.simulate("seai_backward").along(formula, 0) == pytest.approx(0.804444, abs=1e-6)


def test_a_counterexample_exits_with_one(cli):
    assert cli("analyze", "sis_basic", "--set", "beta=0.0001", "--lyapunov", "I").code == 0
    done = cli("analyze", "sis_basic", "--lyapunov", "I")
    assert done.code == 1 and "it increases" in done.out


def test_effective_number_along_a_stored_run(cli, tmp_path):
    ocp.save(ocp.simulate("sis", policy=Policy(Piecewise.constant([0, 10], [[1.0, 1.0]]))), tmp_path, formats=())
    assert not ocp.analyze("sis", along=ocp.load_result(tmp_path)).effective["R_effective"].any()


@pytest.mark.parametrize(
    "model",
    [
        epidemics.closed_sir(6.7e7),
        epidemics.ross_macdonald(),
        epidemics.two_strains(),
        epidemics.sir().with_values(b=0),
    ],
)
def test_unseen_models_can_be_shown_and_stored(model, tmp_path):
    analysis = ocp.analyze(model)
    ocp.save(analysis, tmp_path, formats=())
    loaded, view = ocp.load_result(tmp_path), view_of(analysis)
    assert view.describe(loaded) == view.describe(analysis) and "portrait" in view.figures(loaded)
    assert not analysis.warnings


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--threshold", "bta"], "Did you mean 'beta'"),
        (["--vary", "beta=0:1", "--vary", "mu=0:1", "--vary", "phi=0:1"], "one or two"),
        (["--portrait", "S", "S"], "two different"),
        (["--lyapunov", "J"], "unknown name"),
        (["--lyapunov", "t*I"], "not on time"),
        (["--lyapunov", "I - I_star", "--set", "beta=0.0001"], "no endemic equilibrium"),
        (["--region", "S"], "not a condition"),
        (["--region", "S < 0"], "no point"),
    ],
)
def test_bad_options(cli, arguments, message):
    done = cli("analyze", "sis_basic", *arguments)
    assert done.code == 2 and message in done.err
