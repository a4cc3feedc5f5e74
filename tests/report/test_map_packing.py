"""What goes into a map's page, and what its limits leave out."""

import random

import numpy as np
import pyarrow as pa
import pytest

from docsim import DocsimWarning
from docsim.report import packing
from tests.report.maps import make_map
from tests.report.pages import page_of
from tests.texts import some_words


def test_shared_terms_are_those_with_the_largest_products():
    chance = random.Random(0)
    lexicon = some_words(chance, 30).split()
    texts = [" ".join(chance.choices(lexicon, k=chance.randrange(25))) for _ in range(60)]
    terms = make_map(60, texts)._contents.terms
    dense = np.zeros((61, terms.columns), np.float32)  # the last row is that of the neighbour -1
    dense[np.repeat(np.arange(60), np.diff(terms.indptr)), terms.indices] = terms.values
    rows, neighbors = np.arange(0, 60, 2), np.random.default_rng(0).integers(-1, 60, (30, 200))
    products = dense[rows, None] * dense[neighbors]
    best = np.argsort(-products, kind="stable")[..., :4]
    weights = np.take_along_axis(products, best, -1)
    expected = np.where(weights > weights[..., :1] / 4, best, -1)
    assert np.array_equal(packing.shared_terms(terms, rows, neighbors), expected)


@pytest.mark.filterwarnings("error")
def test_the_page_is_sealed_and_the_same_each_time(tmp_path):
    page = page_of(make_map(), tmp_path)
    assert page.attributes["meta"][1]["content"].startswith("default-src 'none'; style-src 'sha256")
    make_map().save_report(tmp_path / "again.html")
    assert (tmp_path / "again.html").read_bytes() == (tmp_path / "report.html").read_bytes()


@pytest.mark.parametrize(
    ("limit", "loss"),
    [(90_000, "only its 3 nearest neighbours"), (30_000, "an even sample of .* of the 1,000")],
)
def test_a_tight_limit_holds_and_says_what_it_costs(limit, loss):
    chance = random.Random(0)
    found = make_map(1000, [some_words(chance, 40) for _ in range(1000)])
    with pytest.warns(DocsimWarning, match=loss):
        assert (
            0.7 * limit < len(packing.pack_map(found._contents, limit, "It holds little")) <= limit
        )


def test_columns_beyond_the_limit_are_named():
    found = make_map(columns={f"c{number}": pa.array(range(40)) for number in range(112)})
    with pytest.warns(DocsimWarning, match="left out: 'c100', .*'c109' and 2 more"):
        packing.pack_map(found._contents, 10**6, "It holds much")
