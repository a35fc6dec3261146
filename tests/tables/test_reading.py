"""Whole tables: forms of one content, selections, and refusals."""

from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocp
from ocp.errors import InputError
from ocp.files.entries import Entry
from ocp.tables import grid
from ocp.tables.readings import extract, read_table
from ocp.tables.series import read_series
from ocp.tables.settings import Settings

EXPECTED = ([0, 1, 3], [5, 1234.5, 7])
REGIONS = "date,region,n\n2020-03-01,A,1\n2020-03-01,B,10\n2020-03-02,A,2\n2020-03-02,B,20\n2020-03-03,A,3\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def run(content, **settings):
        if isinstance(content, openpyxl.Workbook):
            content.save(folder / "table")
        else:
            (folder / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        times, values = read_series(Entry({"file": "table", **settings}), folder)
        return times.tolist(), values.tolist()

    return run


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


@pytest.mark.parametrize(
    "text",
    [
        "date,cases\n2020-03-21,5\n2020-03-22,1234.5\n2020-03-24,7",
        "Datum;Fälle\r\n21.03.2020;5\r\n22.03.2020;1.234,5\r\n24.03.2020;7\r\n",
        'sep=,\n Date , Cases \n3/24/20, 7\n\n3/21/20, 5\n,\n3/22/20, "1,234.5"\n3/23/20,\n',
        "Cases, by day\nExported\t2020-05-01\n\nday\tcases\n\tpeople\n0\t5\n1\t1 234,5\n2\tNA\n3\t7\nTotal\t1246,5\n",
        ',date,cases,note\n0,2020-03-21,5,\n1,2020-03-22,1234.5,"a;b\nc"\n2,2020-03-24,7,\nSource: a ministry\n',
        "# made up\n# t cases\n0,5\n1,1234.5\n3,7\n",
        "t   cases\n0   5\n1   1234.5\n3   7\n",
        "date,cases\n43911,5\n43912,1234.5\n43914,7\n",
        "A title\nplace,lat,3/21/20,3/22/20,3/23/20,3/24/20,total\nHere,51.5,5,1234.5,,7,1246.5\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_forms_of_one_table(read, text, encoding):
    assert read(text.encode(encoding)) == EXPECTED


@given(
    st.dictionaries(st.integers(0, 400), st.integers(0, 10**8), min_size=2, max_size=20),
    st.sampled_from([",.", ";,", "\t.", "\t,", "|."]),
    st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%Y/%m/%d 18:00"]),
    st.booleans(),
)
def test_any_table_reads_back(read, cents, marks, pattern, wide):
    rows = [("when", "count")] + [
        ((date(2020, 1, 1) + timedelta(day)).strftime(pattern), f"{value / 100:.2f}".replace(".", marks[1]))
        for day, value in cents.items()
    ]
    text = "\n".join(map(marks[0].join, zip(*rows, strict=True) if wide else rows))
    assert read(text, origin=date(2020, 1, 1)) == (sorted(cents), [cents[day] / 100 for day in sorted(cents)])


def test_workbooks(read):
    rows = [["Report"], [], ["Date", "Cases"], [datetime(2020, 3, 21, 18), 5], [date(2020, 3, 22), 1234.5]]
    rows.append(["2020-03-24", "7"])
    assert read(workbook(notes=[["About the data"]], data=rows)) == EXPECTED
    assert read(workbook(old=rows[:-1], new=rows), sheet="New") == EXPECTED
    with pytest.raises(InputError, match=r"several sheets.*\n.*sheet ="):
        read(workbook(old=rows, new=rows))
    with pytest.raises(InputError, match="row 7, column 'Cases': '#REF!'"):
        read(workbook(data=[*rows, ["2020-03-25", "#REF!"]]))


def test_frames():
    days = pd.to_datetime(["2020-03-21", "2020-03-22", "2020-03-24"])
    series = pd.Series([5, None, 1.234], days)
    settings = Settings(Entry({}))
    for data in (series, series.to_frame("n"), pd.DataFrame({"n": series.astype("Float64").array, "when": days})):
        found = extract(read_table(data, settings), settings)
        assert list(map(found.when, found.times)) == ["2020-03-21", "2020-03-22", "2020-03-24"]
        np.testing.assert_array_equal(found.values, [5, np.nan, 1.234])


def test_selecting_and_summing(read):
    assert read(REGIONS, where={"Region": "b"}) == ([0, 1], [10, 20])
    assert read(REGIONS, sum_over="region") == ([0, 1], [11, 22]), "a sum that lacks a part is missing"
    assert read(REGIONS, repeats="sum") == ([0, 1, 2], [11, 22, 3])
    assert read(REGIONS, repeats="last", **{"from": "2020-02-29", "to": date(2020, 3, 2)}) == ([1, 2], [10, 20])
    assert read("t,age,n\n0,1-4,1\n0,14,2\n", where={"age": 14}) == ([0], [2])
    assert read("t,n\n0,-99\n1,2\n", missing=[-99]) == ([1], [2])
    assert read("what,0,7\ncases,1,2\ndeaths,3,4\n", layout="wide", column="deaths") == ([0, 7], [3, 4])
    assert read("t,город,n\n0,Омск,1\n0,Уфа,2".encode("cp1251"), encoding="cp1251", where={"город": "Уфа"}) == (
        [0],
        [2],
    )


@pytest.mark.parametrize(
    ("text", "message", "setting", "result"),
    [
        (
            "d,n\n01/02/2020,1\n02/02/2020,2",
            "line 2.*ambiguous.*\n.*date_order",
            {"date_order": "mdy"},
            ([0, 31], [1, 2]),
        ),
        ("t;n\n0;5\n1;1,234", "line 3, column 'n'.*ambiguous.*\n.*decimal", {"decimal": ","}, ([0, 1], [5, 1.234])),
        ("t,n\n0,1\n0,2", "line 3.*also in row 2\n.*repeats", {"repeats": "mean"}, ([0], [1.5])),
        (REGIONS, "repeated.*\n.*differ in region.*sum_over", {"where": {"region": "A"}}, ([0, 1, 2], [1, 2, 3])),
        ("t,a,b\n0,1,2", "2 columns of values\nSet column to one of: a, b", {"column": 3}, ([0], [2])),
        ("x,y,z\n0,1,2", "could be the time\nSet time_column", {"time_column": "y", "column": "z"}, ([1], [2])),
        ("t,n\n0,1\n1,<5\n2,3", "line 3, column 'n': '<5'.*\n.*missing", {"missing": "<5"}, ([0, 2], [1, 3])),
    ],
)
def test_a_refusal_names_the_setting_that_settles_it(read, text, message, setting, result):
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, **setting) == result


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("", {}, "no rows"),
        ("date,n\n", {}, "found no table"),
        ("date,n\n2020-02-28,1\n2020-02-30,2\n2020-03-01,3", {}, "line 3, column 'date'.*not a date"),
        ("date,n\n2020-02-28,1\n,2\n2020-03-01,3", {}, "line 3.*empty cell"),
        ("date,n\n2020-02-28,1\n2020-02-29,1,234", {}, "line 3: this row has 3 cells"),
        ("t;n\n0;1,5\n1;2,5\n2;3.5", {}, "line 4.*decimal mark ','"),
        ('t,n,note\n0,1,"open\n1,2,\n2,3,\n', {}, "line 2.*never closed"),
        ("t,n,n\n0,1,2", {"column": "n"}, "2 columns called"),
        ("t,cases\n0,1", {"column": "case"}, "Did you mean 'cases'"),
        (REGIONS, {"where": {"region": "C"}}, "Known values: A, B"),
        (REGIONS, {"where": {"regoin": "A"}}, "Did you mean 'region'"),
        (REGIONS, {"from": 3}, "are dates, but 'from' is not"),
        (REGIONS, {"from": "2021-01-01"}, "run from 2020-03-01 to 2020-03-03"),
        (REGIONS, {"colum": "n"}, "unknown key"),
        (REGIONS, {"file": "https://example.org/a.csv"}, "local files only"),
        (b"PK\x03\x04 broken", {}, "not a readable workbook"),
        (b"\xd0\xcf\x11\xe0", {}, "old or encrypted"),
        ("<!DOCTYPE html>", {}, "web page"),
    ],
)
def test_bad_tables(read, text, settings, message):
    with pytest.raises(InputError, match=message):
        read(text, **settings)


@pytest.mark.parametrize("limit", ["MAX_CELLS", "MAX_FILE_BYTES", "MAX_UNPACKED_BYTES"])
def test_size_limits(read, monkeypatch, limit):
    monkeypatch.setattr(grid, limit, 5)
    with pytest.raises(InputError, match="over the limit"):
        read(workbook(data=[["t", "n"], [0, 1], [1, 2]]))


@given(st.text('0123456789,;\t\n"./-# aT', max_size=60))
def test_any_text_is_read_or_refused(read, text):
    try:
        times, values = read(text)
    except InputError:
        return
    assert np.isfinite(values).all() and (np.diff(times) > 0).all()


def test_a_model_series_comes_from_a_file_beside_it(tmp_path):
    (tmp_path / "c.csv").write_text("date;mobility;other\n15.03.2020;0,5;1\n01.03.2020;1;1\n")
    (tmp_path / "m.toml").write_text(
        'time = { end = 20 }\nstates = { x = 0 }\nequations = { x = "contact" }\n'
        'series = { contact = { file = "c.csv", column = "mobility", interpolation = "step" } }'
    )
    assert ocp.simulate(ocp.load(tmp_path / "m.toml")).final_state["x"] == pytest.approx(14 + 6 * 0.5)


@pytest.mark.parametrize(
    ("header", "unit", "settings", "times"),
    [
        ("day", "weeks", {}, (0, 1, 2)),
        ("Time (days)", "week", {}, (0, 1, 2)),
        ("Week", "day", {}, (0, 49, 98)),
        ("day", "week", {"time_unit": "day"}, (0, 7, 14)),
        ("t", "week", {}, (0, 7, 14)),
        ("week", "", {}, (0, 7, 14)),
    ],
)
def test_numbered_times_follow_the_unit_in_their_header(header, unit, settings, times, tmp_path):
    (tmp_path / "c.csv").write_text(f"{header},c\n0,1\n7,2\n14,3\n")
    series = {"c": {"file": tmp_path / "c.csv", **settings}}
    model = ocp.Model(time={"end": 2, "unit": unit}, states={"x": 0}, equations={"x": "c"}, series=series)
    assert model.series["c"].times == pytest.approx(times)
