import json
import subprocess
import sys

import pytest

import ocp
from ocp.cli.main import COMMANDS


def test_solve_prints_the_promised_json(cli):
    finished = cli("solve", "sis", "--set", "eta_s=1/5", "--json")
    found = finished.json
    assert (finished.code, found["status"], found["end_time"]) == (0, "optimal", 10)
    assert found["objective"] == pytest.approx(4.5310223, rel=1e-6)
    assert list(found["final_state"]) == list(found["initial_costate"]) == ["S", "Ia", "Is"]
    assert found["arcs"]["v1"][0] == {"kind": "upper", "start": 0, "end": pytest.approx(1.175, abs=0.03)}
    assert found["certificate"]["passed"] and "infections" in found["outcomes"]


def test_compare_prints_a_verdict_and_writes_everything(cli, tmp_path):
    finished = cli(
        "compare", "sis", "--methods", "direct,sweep", "--out", tmp_path, "--format", "pdf", "--format", "svg"
    )
    assert finished.code == 0 and "The methods agree" in finished.out
    starts = {
        "comparison.png": b"\x89PNG",
        "comparison.pdf": b"%PDF",
        "comparison.svg": b"<?xml",
        "comparison.csv": b"method,t,S",
        "report.html": b"<!",
    }
    assert all((tmp_path / name).read_bytes().startswith(start) for name, start in starts.items())
    assert ocp.load_result(tmp_path).agree


def test_a_result_that_is_not_optimal_exits_with_1(cli):
    finished = cli("solve", "seai", "--mesh", 12, "--json")
    assert (finished.code, finished.json["status"]) == (1, "inaccurate")
    assert cli("compare", "sir_cap", "--set", "cap=0.005", "--json").json["agree"] is False


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("solv", "sis"), "Did you mean 'solve'"),
        (("solve", "siss"), "Did you mean 'sis'"),
        (("solve",), "MODEL"),
        (("solve", "sis", "--toll", "1"), "Did you mean '--tol'"),
        (("solve", "sis", "--tol", "small"), "--tol"),
        (("solve", "sis", "--set", "eta_s"), "expected NAME=VALUE"),
        (("solve", "sis", "--set", "eta_s=0,2"), "decimal comma"),
        (("solve", "sis", "--set", "etas=1"), "Did you mean 'eta_s'"),
        (("solve", "."), "no model file"),
        (("solve", "sis", "--ipopt", "nonsense=1"), "IPOPT refused"),
    ],
)
def test_bad_input_exits_with_2_and_json_stays_json(cli, arguments, words):
    finished = cli(*arguments, "--json")
    assert finished.code == 2
    assert words in finished.err and words in finished.json["error"]


def test_new_writes_a_model_that_solves_and_overwrites_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("new", "mine").code == 0
    assert cli("solve", "mine").code == 0
    (tmp_path / "mine.toml").write_text("edited")
    assert cli("new", "mine").code == 2
    assert (tmp_path / "mine.toml").read_text() == "edited"


def test_list_names_what_ships(cli):
    found = cli("list", "--json").json
    assert {"seai", "sqeiar", "sis"} <= set(found["models"]) & set(found["claims"])
    assert "uk_2020" in found["scenarios"] and "seai_linear" in cli("list").out


def test_a_file_in_the_place_of_the_folder_is_refused(cli, tmp_path):
    (tmp_path / "out").write_text("mine")
    assert cli("solve", "sis", "--out", tmp_path / "out").code == 2


def test_users_text_stays_text_in_the_terminal_and_the_files(cli, tmp_path):
    path = tmp_path / "m.toml"
    path.write_text('extends = "sis"\nname = "[red]$x^$ <b>\\u001b[2J"\n[outcomes]\n"=1+1[/b]" = "peak(S)"')
    finished = cli("compare", path, "--methods", "direct", "--out", tmp_path / "out")
    assert finished.code == 0
    assert "[red]$x^$ <b>\\x1b[2J" in finished.out and "=1+1[/b]" in finished.out
    assert "$x^$ <b>" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(cli, capsys, command):
    with pytest.raises(SystemExit) as stop:
        cli(command, "--help")
    assert stop.value.code == 0 and f"usage: ocp {command}" in capsys.readouterr().out


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ocp", *arguments], capture_output=True, text=True, check=True
    )
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}, done.stdout


def test_help_loads_nothing_heavy_and_a_solve_only_what_it_needs():
    assert not imported_by("--help")[0] & {"numpy", "casadi", "rich"}
    modules, printed = imported_by("solve", "sis", "--json", "--ipopt", "print_level=5")
    assert not modules & {"sympy", "pandas", "matplotlib", "pyomo", "scipy"}
    assert json.loads(printed)["status"] == "optimal"
