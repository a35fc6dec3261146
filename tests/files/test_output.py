import csv
import io
import os

import pytest

import ocp
from ocp.files.output import OutputFolder, csv_text, json_text


def test_our_own_files_are_replaced(tmp_path):
    for text in ("first", "second"):
        OutputFolder(tmp_path).write({"a.csv": text})
    assert (tmp_path / "a.csv").read_text() == "second"


@pytest.mark.parametrize("ours_once", [False, True])
def test_nothing_is_written_if_a_file_is_not_ours(tmp_path, ours_once):
    if ours_once:
        OutputFolder(tmp_path).write({"b.csv": "ours"})
    (tmp_path / "b.csv").write_text("theirs")
    with pytest.raises(ocp.InputError, match="nothing was overwritten"):
        OutputFolder(tmp_path).write({"a.csv": "new", "b.csv": "new"})
    assert (tmp_path / "b.csv").read_text() == "theirs"
    assert not (tmp_path / "a.csv").exists()


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    OutputFolder(tmp_path).write({"a.csv": "old"})

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ocp.InputError, match="No space left"):
        OutputFolder(tmp_path).write({"a.csv": "new"})
    assert (tmp_path / "a.csv").read_text() == "old"
    assert not list(tmp_path.glob("*.partial"))


def test_text_in_csv_cannot_be_a_formula_but_numbers_stay_numbers():
    assert list(csv.reader(io.StringIO(csv_text(["=1+1", "a,b"], [[-1.5, "-x"]])))) == [
        ["'=1+1", "a,b"],
        ["-1.5", "'-x"],
    ]


def test_json_has_no_nan():
    assert json_text({"a": [float("nan"), float("inf"), 1.0]}, None) == '{"a": [null, null, 1.0]}\n'
