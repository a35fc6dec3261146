import json

import numpy as np
import pytest
from epidemics import build
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ocp
from ocp.analysis import indices

# Rows E, Ir, Iu, R; columns beta, gamma, lambda_r, lambda_u, delta, alpha. From one sample, so good to 0.05.
DAY_365 = [
    [0.50, 0.00, -0.57, -0.08, -0.32, 0.48],
    [0.49, -0.30, 0.22, -0.08, -0.57, 0.46],
    [0.48, -0.57, -0.50, 0.52, -0.23, 0.44],
    [0.59, 0.13, -0.51, 0.44, -0.53, -0.42],
]
SCENARIO = 'model = "sirs"\n[sensitivity]\nsamples = 32\n[sensitivity.ranges]\nbeta = [0.0003, 0.0007]\n'


def decay(**outcomes):
    return build({"a": 1.0, "b": 1.0, "c": 1.0}, {"x": 1}, {"x": "-a*x"}, end=2, outcomes=outcomes)


def test_the_thesis_prcc_table():
    frame = ocp.sensitivity("seiru_day_365", methods="prcc").to_frame()
    np.testing.assert_allclose(frame["prcc"].to_numpy().reshape(4, 6), DAY_365, atol=0.05)


def test_the_seai_study_has_the_papers_signs():
    found = ocp.sensitivity("seai_r0_sensitivity", methods="prcc").to_json()["prcc"]["R0"]
    signs = {"d": -1, "a2": -1, "mu": -1, "Lambda": 1, "beta1": 1, "beta2": 1}
    assert all(found[name]["prcc"] * sign > 0 and found[name]["p_value"] < 0.001 for name, sign in signs.items())


def test_ishigami_function():
    model = decay(y="final(x)*0 + sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)").extend(equations={"x": "-x"})
    found = ocp.sensitivity(model, dict.fromkeys("abc", ("-pi", "pi")), methods="sobol", samples=8192).to_frame()
    one, two, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    for order, parts in (("first", [one, two, 0]), ("total", [one + both, two, both])):
        exact = np.array(parts) / (one + two + both)
        np.testing.assert_allclose(found[order], exact, atol=0.005)
        assert np.all((found[f"{order}_low"] < exact) & (exact < found[f"{order}_high"]))
        assert np.all(found[f"{order}_high"] - found[f"{order}_low"] < 0.08)


def test_sobol_estimators_match_scipy():
    values = np.exp(indices.saltelli_design(256, 3, 0) @ [1, 2, 0.3])
    reference = stats.sobol_indices(
        func={"f_A": values[:1].copy(), "f_B": values[1:2].copy(), "f_AB": values[2:, None].copy()}, n=256
    )
    found = indices.sobol(values[..., None], 0)
    np.testing.assert_allclose(
        [found["first"][:, 0], found["total"][:, 0]], [reference.first_order, reference.total_order]
    )


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_prcc_is_the_correlation_of_residual_ranks(seed, size):
    inputs = indices.latin_hypercube(40, size, seed)
    outputs = np.exp(inputs @ np.arange(size) + np.random.default_rng(seed).normal(size=40))
    others = np.column_stack([np.ones(40), stats.rankdata(inputs[:, 1:], axis=0)])
    ranks = stats.rankdata([inputs[:, 0], outputs], axis=1).T
    r = np.corrcoef((ranks - others @ np.linalg.lstsq(others, ranks)[0]).T)[0, 1]
    found = indices.prcc(inputs, outputs[:, None])
    assert found["prcc"][0, 0] == pytest.approx(r, abs=1e-9)
    assert found["p_value"][0, 0] == pytest.approx(stats.beta.sf(r**2, 0.5, (39 - size) / 2), rel=1e-6)
    assert np.array_equal(np.sort((inputs * 40).astype(int), axis=0), np.tile(np.arange(40), (size, 1)).T)


def test_states_over_time_and_constant_outputs():
    # ln x = ln x(0) - a t is additive, so the share of a in its variance is known at every time.
    ranges = {"a": (0, 1), "x": {"min": 1, "max": np.e, "scale": "log"}}
    study = ocp.sensitivity(decay(), ranges, ["log(x)", "x@0", "b"])
    times = np.array(study.times["log(x)"])
    np.testing.assert_allclose(study.indices["sobol"]["log(x)"]["total"][0], times**2 / (1 + times**2), atol=0.005)
    assert study.indices["prcc"]["x@0"]["prcc"][:, 0] == pytest.approx([0, 1], abs=1e-4)
    assert np.isnan(study.indices["prcc"]["b"]["prcc"]).all() and study.ok


def test_seeded_and_independent_of_the_mapper():
    def backwards(function, tasks):
        assert len(tasks) > 1
        return [function(json.loads(json.dumps(task))) for task in tasks[::-1]][::-1]

    def study(**options):
        return ocp.sensitivity(decay(), {"a": (0, 1), "x": (1, 2)}, "x@1", samples=1024, **options).to_json()

    assert study(seed=3) == study(seed=3, mapper=backwards)
    assert study(seed=3)["prcc"] != study(seed=4)["prcc"]


def test_failed_samples_are_counted_and_reported(cli, tmp_path):
    path = tmp_path / "root.toml"
    path.write_text('[time]\nend = 1\n[parameters]\na = 1\n[states]\nx = 1\n[equations]\nx = "-sqrt(a)*x"\n')
    done = cli("sensitivity", path, "--range", "a=-1:19", "--samples", 100, "--method", "prcc", "--json")
    assert done.code == 0 and done.json["failed"] == {"prcc": {"x@end": 5}} and done.json["first_failure"]["a"] < 0
    assert done.json["prcc"]["x@end"]["a"]["prcc"] == pytest.approx(-1)
    done = cli("sensitivity", path, "--range", "a=-2:-1", "--samples", 16)
    assert done.code == 1 and "too many" in done.out


def test_command_stores_a_result_that_loads_back(cli, tmp_path):
    (tmp_path / "study.toml").write_text(SCENARIO)
    options = [
        "--range",
        "kappa=0.1:1/5",
        "--output",
        "I",
        "--output",
        "R0",
        "--set",
        "alpha=0",
        "--out",
        tmp_path / "out",
    ]
    done = cli("sensitivity", tmp_path / "study.toml", *options)
    assert done.code == 0 and "No run failed" in done.out
    loaded = ocp.load_result(tmp_path / "out")
    again = ocp.sensitivity(tmp_path / "study.toml", {"kappa": (0.1, 0.2)}, ["I", "R0"], values={"alpha": 0})
    assert loaded.to_json() == again.to_json() and loaded.to_frame().equals(again.to_frame())
    assert {"prcc.png", "sobol_over_time.png", "sobol.csv"} <= {path.name for path in (tmp_path / "out").iterdir()}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("seai", "--range"),
        ("seiru_day_356", "Did you mean 'seiru_day_365'"),
        ("seai --range beta=0:1", "Did you mean 'beta"),
        ("seai --range d=0.1", "NAME=LOW:HIGH"),
        ("seai --range d=0.2:0.1", "is empty"),
        ("seai --range d=0,1:0,2", "decimal comma"),
        ("seai --range d=0:1:log", "positive ends"),
        ("seai --range u1=0:1", "beyond the bound"),
        ("seai --spread 20", "0.2 for 20"),
        ("seai --spread 0.1 --output I@500", "outside the run"),
        ("seai --spread 0.1 --output infection_", "Did you mean"),
        ("seai --spread 0.1 --samples 3", "whole number"),
        ("seai --spread 0.1 --samples 1000000", "limits"),
    ],
)
def test_bad_options(cli, arguments, message):
    done = cli("sensitivity", *arguments.split())
    assert done.code == 2 and message in done.err


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [("samples", "sample", 3), ("0.0003, 0.0007", "0,3, 0,7", 5), ("beta", "bta", 5), ('"sirs"', '"nowhere"', 1)],
)
def test_errors_in_a_scenario_name_their_line(tmp_path, old, new, line):
    (tmp_path / "study.toml").write_text(SCENARIO.replace(old, new))
    with pytest.raises(ocp.InputError) as raised:
        ocp.sensitivity(tmp_path / "study.toml")
    assert raised.value.place.line == line and raised.value.place.file.endswith("study.toml")
