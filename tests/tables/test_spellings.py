"""Single dates and numbers, and the conventions of whole columns."""

from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp.tables.dates import possible_orders, readings
from ocp.tables.numbers import decimal_mark, number


@pytest.mark.parametrize(
    "text",
    [
        *("2020-03-22", "2020/3/22", "2020.03.22", "20200322", 20200322.0, "2020-03-22T18:00:00", "2020-W12"),
        *("2020-03-22 06:30:00+01:00", "22.03.2020", "3/22/2020 6:00 PM", "22 March 2020", "Mar 22nd, 2020"),
        *("22-Mar-20", "Sunday, March 22, 2020", "22 mars 2020", "22. März 2020", "22 de marzo de 2020"),
        *("22MAR2020", "2020年3月22日", "X3.22.2020"),
    ],
)
def test_spellings_of_one_date(text):
    assert set(readings(text).values()) == {date(2020, 3, 22).toordinal()}


@pytest.mark.parametrize("text", ["", "2020", "31/02/2020", "1,234,567", "1.234.567", "12.5", "22 Mar", "1 jui 2020"])
def test_what_is_not_a_date(text):
    assert not readings(text)


@given(
    st.dates(date(1990, 1, 1), date(2040, 1, 1)),
    st.integers(2, 60),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%b %d %Y"]),
)
def test_the_true_order_of_a_column_is_never_ruled_out(first, count, pattern):
    days = [first + timedelta(step) for step in range(count)]
    cells = [day.strftime(pattern) for day in days]
    found = [[readings(cell)[order] for cell in cells] for order in possible_orders(cells)]
    assert [day.toordinal() for day in days] in found
    assert count < 32 or len(found) == 1


@given(st.integers(-(10**12), 10**12), st.sampled_from([".,", ",.", ", ", ".'", ",\u202f", ".\xa0"]))
def test_grouped_numbers_read_back(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(".,", marks))
    assert number(text, marks[0]) == cents / 100


@pytest.mark.parametrize(
    ("text", "value"), [("1,23,456", 123456), ("−5", -5), ("1e3", 1000), ("45 %", 0.45), (".5", 0.5)]
)
def test_other_spellings_of_numbers(text, value):
    assert number(text) == value


@pytest.mark.parametrize("text", ["inf", "1e999", "1_000", "1,23", "12,34,5", "0,123", "<5", "5*", "10²", "0x10", "-"])
def test_what_is_not_a_number(text):
    assert number(text) is None


@pytest.mark.parametrize(
    ("cells", "point_is_usual", "mark"),
    [
        (["1,234", "0,5"], False, ","),
        (["1,234", "1,234,567"], False, "."),
        (["887", "1.298", "1.787", "2.266"], False, ","),
        (["1.125", "2.375"], True, "."),
        (["250", "301.125", "410.375", "520.625"], True, "."),
        (["1.125", "2.375"], False, None),
        (["5", "1,234"], True, None),
        (["61", "1.061"], True, None),
    ],
)
def test_a_column_settles_its_decimal_mark_or_nothing_does(cells, point_is_usual, mark):
    assert decimal_mark(cells, point_is_usual)[0] == mark
