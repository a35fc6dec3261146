"""Real files as their publishers wrote them, against pandas told exactly how each is laid out."""

import numpy as np
import pandas as pd

from ocp.files.entries import Entry
from ocp.tables.series import read_series


def read(folder, file, **settings):
    return read_series(Entry({"file": file, **settings}), folder)


def test_johns_hopkins(shared_data):
    name, uk = "jhu_confirmed_global.csv", {"Country/Region": "United Kingdom"}
    frame = pd.read_csv(shared_data / name)
    times, values = read(shared_data, name, where=uk, sum_over="Province/State")
    np.testing.assert_array_equal(values, frame[frame["Country/Region"] == "United Kingdom"].iloc[:, 4:].sum())
    np.testing.assert_array_equal(times, np.arange(frame.shape[1] - 4))
    mainland = read(shared_data, name, where={**uk, "Province/State": ""}, to="2020-04-30")
    np.testing.assert_array_equal(mainland, read(shared_data, "uk_confirmed.csv"))
    assert read(shared_data, name, where={"Country/Region": "Korea, South"})[1][-1] == frame.iloc[2, -1]


def test_italy(shared_data):
    frame = pd.read_csv(shared_data / "italy_national.csv")
    for column in ("nuovi_positivi", "totale_casi", "casi_testati", "ingressi_terapia_intensiva"):
        times, values = read(shared_data, "italy_national.csv", column=column)
        np.testing.assert_array_equal(values, frame[column].dropna())
        np.testing.assert_array_equal(times, frame[column].dropna().index)


def test_france(shared_data):
    name = "france_covid_hospit.csv"
    frame = pd.read_csv(shared_data / name, sep=";", dtype={"dep": str})
    times, values = read(shared_data, name, column="hosp", where={"sexe": 0}, sum_over="dep")
    np.testing.assert_array_equal(values, frame[frame.sexe == 0].groupby("jour").hosp.sum())
    assert times.tolist() == list(range(11))
    _, values = read(shared_data, name, column="dc", where={"sexe": [1, 2], "dep": ["2A", 1]}, sum_over=["dep", "sexe"])
    np.testing.assert_array_equal(
        values, frame[(frame.sexe > 0) & frame.dep.isin(["2A", "01"])].groupby("jour").dc.sum()
    )


def test_zika(shared_data):
    times, values = read(shared_data, "zika_girardot_2015.csv")
    assert values.sum() == 1936
    assert sorted(set(range(96)) - set(times)) == [1, 2, 79]
