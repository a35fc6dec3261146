import codecs

import pytest

import ocp
from ocp.files.toml import parse_toml

MODEL = """name = "Café"
[time]
end = 10
[parameters]
beta = 0.5
gamma = "1/4"
shift = -0.5
[states]
S = 0.99
I = 0.01
[equations]
S = "-beta*S*I"
I = "beta*S*I - gamma*I^2 + 0*shift"
"""


def final_state(path):
    return list(ocp.simulate(path).final_state.values())


@pytest.fixture
def expected(tmp_path):
    (tmp_path / "plain.toml").write_text(MODEL, encoding="utf-8")
    return final_state(tmp_path / "plain.toml")


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + MODEL.encode(),
        MODEL.encode("utf-16"),
        MODEL.encode("utf-16-le"),
        MODEL.encode("utf-16-be"),
        MODEL.encode("utf-32"),
        MODEL.replace("*", "×").encode("cp1252"),
        MODEL.replace("\n", "\r\n").encode(),
        MODEL.replace("\n", "\r").encode(),
        MODEL.replace("beta", "β").replace("gamma", "γ₁").encode(),
        MODEL.replace("-", "−").replace("*", "·").replace("^2", "²").encode(),
        MODEL.replace(" ", "\u00a0").encode(),
        MODEL.replace('"1/4"', "“1/4”").encode(),
    ],
    ids=range(12),
)
def test_files_as_people_save_them_read_the_same(tmp_path, expected, data):
    (tmp_path / "saved.toml").write_bytes(data)
    assert ocp.load(tmp_path / "saved.toml").name == "Café"
    assert final_state(tmp_path / "saved.toml") == expected


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("beta = 0,5", "decimal comma"),
        ("beta = { value = 0,5 }", "decimal comma"),
        ("beta = 1/4", "in quotes"),
        ("beta = .5", "a digit on each side"),
        ("beta = 0.5\nbeta = 0.6", "given twice"),
        ('beta = "0.5', "not valid TOML"),
    ],
)
def test_a_line_that_is_not_toml_is_explained(line, words):
    with pytest.raises(ocp.InputError, match=words) as caught:
        parse_toml(MODEL.replace("beta = 0.5", line), "m.toml")
    assert caught.value.place.file == "m.toml"
    assert caught.value.place.line == 5 + line.count("\n")


def test_lines_are_found_in_every_form_of_table():
    root = parse_toml('a = """x\ny = 1"""\n[b.c]\nd = [\n1,\n]\n"e f" = {g = 1}\n[[h]]\ni = 1\n[[h]]\ni = 2\n', "f")
    assert root["b"]["c"]["d"].place.line == 4
    assert root["b"]["c"]["e f"]["g"].place.line == 7
    assert root["h"].elements()[1]["i"].place.line == 11


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"\x89PNG\r\n\x1a\n\x00\x00\x81", "not a text file"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"a" + b".a" * 5000 + b" = 1", "not a `name = value` line"),
        (b"#" * (3 * 2**20), "over the limit"),
        (b"", "no states"),
    ],
    ids=range(5),
)
def test_hopeless_files_are_refused(tmp_path, data, words):
    (tmp_path / "m.toml").write_bytes(data)
    with pytest.raises(ocp.InputError, match=words):
        ocp.load(tmp_path / "m.toml")
