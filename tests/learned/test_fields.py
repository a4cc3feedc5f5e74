"""Comparing rows field by field, against counting."""

from unittest.mock import patch

import numpy as np
import pytest

from docsim.core.arrays import strings_from_list
from docsim.learned.fields import (
    EXTENDED,
    MISSING,
    REPLACED,
    RESPELLED,
    REWORDED,
    SAME,
    SWAPPED,
    NumberField,
    VectorField,
    read_numbers,
)
from docsim.learned.paging import Pager
from docsim.learned.records import read_records
from tests.texts import words


def records_of(**columns):
    texts = [" ".join(filter(None, row)) for row in zip(*columns.values(), strict=True)]
    fields = {name: strings_from_list(values) for name, values in columns.items()}
    return read_records(strings_from_list(texts), fields)


def numbers_in(cells):
    with patch("docsim.learned.fields._CELLS_AT_ONCE", 2):
        return read_numbers(strings_from_list(cells), np.arange(len(cells)))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$1,299.50", "1,299", "-0.125", "12 kg"], [1299.5, 1299, -0.125, 12]),
        (["1.299,50 €", "1.299", "51,512", "2 500,5"], [1299.5, 1299, 51.512, 2500.5]),
        (["1,299", "1.299.000", "1'299", "1,299.125"], [1299, 1299000, 1299, 1299.125]),
        ([".5", "\N{MINUS SIGN}5.00", "-$5", "1e-05", "Rs. 12"], [0.5, -5, -5, 1e-5, 12]),
        (["0,125", "1,375", "1\N{NO-BREAK SPACE}299 €"], [0.125, 1.375, 1299]),
        (["٢٠", None, "", " "], [20, np.nan, np.nan, np.nan]),
    ],
)
def test_amounts_are_read_with_the_decimal_mark_of_their_column(cells, values):
    assert numbers_in(cells).values == pytest.approx(values, nan_ok=True)


def test_dates_are_read_in_order_and_addresses_are_no_numbers():
    dates = ["1999-12-31", "2000/1/1", "2000-01-02T10:00", "2000.02.01"]
    assert np.diff(numbers_in(dates).values).tolist() == [1, 1, 30]
    assert numbers_in(["12 Elm Street", "7", "Flat 3, Oak Row"]) is None


@pytest.mark.parametrize("code", ["AK3 7PT", "XL330", "03.04.1950", "415.555.1234", "1.2.3"])
def test_a_code_is_no_number(code):
    assert numbers_in([code]) is None


def test_numbers_are_as_close_as_few_others_lie_between():
    values = np.random.default_rng(0).lognormal(3, 1, 60).round()
    values[0] = np.nan
    first, second = np.triu_indices(len(values), 1)
    measures, relations = NumberField.of("price", 1, values, Pager()).compare(first, second)
    assert np.isnan(measures[first == 0]).all()
    assert (relations[first == 0] == MISSING).all()
    for place in np.flatnonzero(first):
        low, high = sorted(values[[first[place], second[place]]])
        between = np.sum((low < values) & (values < high)) / 59
        spanned = np.sum((low <= values) & (values <= high))
        expected = [(1 - between) ** 8, 1 - np.log(spanned - 1) / np.log(61)]
        assert measures[place, :2] == pytest.approx(expected, abs=1e-5)
        assert (relations[place] == SAME) == (low == high)


@pytest.mark.parametrize(
    ("one", "other", "relation"),
    [
        ("Moss Dairy", None, MISSING),
        ("Moss Dairy", "MOSS,  DAIRY", SAME),
        ("Moss Dairy", "Moss Diary", RESPELLED),
        ("Moss Dairy", "Moss Dairy Limited", EXTENDED),
        ("Moss Hill Dairy", "Fern Hill Dairy", SWAPPED),
        ("Moss Dairy", "Fern Dairy", REPLACED),
        ("Moss Dairy", "Kestrel optics of Upper Tay", REWORDED),
        (words(100, 200), words(101, 201), EXTENDED),
        (words(100, 200), words(150, 250), REWORDED),
    ],
)
def test_how_two_values_relate(one, other, relation):
    field = records_of(name=[one, other], town=["Kelmoor", "Dunmarrow"]).fields[0]
    for pair in np.array([[[0], [1]], [[1], [0]]]):
        assert field.compare(*pair).relations.tolist() == [relation]


def test_vectors_are_compared_by_their_cosine_unless_one_is_missing():
    vectors = np.random.default_rng(0).normal(size=(9, 5)).astype(np.float32)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors[0] = 0
    first, second = np.triu_indices(9, 1)
    expected = np.where(first, (vectors @ vectors.T)[first, second].clip(0), np.nan)
    found = VectorField("encoder", 1, vectors).compare(first, second).measures[:, 0]
    assert found == pytest.approx(expected, abs=1e-6, nan_ok=True)


def test_short_fields_get_a_view_of_their_own_beside_a_long_one():
    names, essays = ["Moss Dairy", "Fern Books"], [words(100, 200), words(300, 400)]
    assert len(records_of(name=names, about=essays).views) == 2
    assert len(records_of(name=names, town=["Kelmoor", "Dunmarrow"]).views) == 1
    assert len(records_of(kind=["shop", "shop"], about=essays).views) == 1
