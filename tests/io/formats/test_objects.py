from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from docsim.errors import DataError, UsageError
from docsim.io import Corpus
from docsim.io.formats.objects import filter_rows

TEXTS = ["é", None, "c"]
COLUMNS = {"id": [5, 6, 7], "text": TEXTS}
SERIES = [
    TEXTS,
    tuple(TEXTS),
    ["é", float("nan"), "c"],
    np.array(TEXTS, object),
    pd.Series(TEXTS, index=[9, 9, 1]),
    pd.Series(["é", pd.NA, "c"], dtype=object),
    pd.Series(TEXTS, dtype="category"),
    pd.Index(TEXTS),
    pl.Series(TEXTS),
    pl.Series(TEXTS, dtype=pl.Categorical),
    pa.array(TEXTS),
    pa.array(["skipped", *TEXTS])[1:],
    list(pa.array(TEXTS)),
    pa.RunEndEncodedArray.from_arrays([2, 3, 5], TEXTS)[1:4],
    pa.chunked_array([TEXTS[:1], TEXTS[1:]]),
]
FRAMES = [
    COLUMNS,
    {name: pa.array(values) for name, values in COLUMNS.items()},
    pa.table(COLUMNS).to_pylist(),
    pd.DataFrame(COLUMNS | {"mixed": [1, "a", {}]}, index=[2, 1, 0]),
    pd.DataFrame(COLUMNS, dtype=object).set_index("id"),
    pl.DataFrame(COLUMNS),
    pa.table(COLUMNS),
    pa.record_batch(COLUMNS),
]


@pytest.mark.parametrize("data", SERIES + FRAMES, ids=lambda data: type(data).__name__)
def test_objects_are_read_and_filtered(read, rewrite, data):
    reading = read(data)
    assert reading.texts == TEXTS
    assert reading.ids == ([5, 6, 7] if any(data is frame for frame in FRAMES) else [0, 1, 2])
    kept = filter_rows(data, np.array([True, False, True]))
    assert type(kept) is type(data)
    assert read(kept).texts == ["é", "c"]
    assert read(
        rewrite(data if not isinstance(data, tuple) else list(data), "a.jsonl", drop=[1])
    ).texts == ["é", "c"]


@pytest.mark.parametrize(
    "make",
    [
        lambda texts: (text for text in texts),
        lambda texts: ({"text": text} for text in texts),
        lambda texts: pa.table({"text": texts}).to_reader(1),
        lambda texts: pl.LazyFrame({"text": texts}),
        lambda texts: np.array(texts, np.dtypes.StringDType()),
    ],
)
def test_what_comes_once_can_be_read_again(make):
    texts = [letter * 3_000_000 for letter in "abcde"]
    with Corpus(make(texts), {}, threads=1) as corpus:
        next(corpus.batches())
        for _ in range(2):
            assert [text for b in corpus.batches() for text in b.texts.to_pylist()] == texts


@pytest.mark.parametrize(
    "data", [[], iter([]), pd.DataFrame(), pd.Series([]), pl.DataFrame(), pa.table({"text": []})]
)
def test_nothing(read, data):
    assert read(data).texts == []


@pytest.mark.parametrize(
    "data",
    ["a lone text", "", "x" * 5000, b"bytes", 5, None, {"a", "b"}, {"a": "text"}, np.ones((2, 2))],
)
def test_what_is_not_documents_is_refused(read, data):
    with pytest.raises(UsageError):
        read(data)


@pytest.mark.parametrize("item", [["tokens"], object(), b"\xff"])
def test_an_item_that_is_not_text_is_a_bad_row(read, item):
    with pytest.raises(DataError, match="item 1"):
        read(["a", item])
    assert read(["a", item, 3, "\ud83e"], on_error="skip").texts == ["a", "3", "\ufffd"]


def test_strings_are_texts_and_paths_are_files(put, read):
    put("a.txt", "inside")
    assert read([Path("a.txt")]).texts == ["inside"]
    assert read(["a.txt"]).texts == ["a.txt"]
    assert read(["a.txt"]).warned("pathlib.Path")


def test_filtering_needs_the_same_rows():
    with pytest.raises(UsageError, match="2 rows"):
        filter_rows(["a", "b"], np.array([True]))


def test_a_type_that_arrow_lacks_is_explained():
    frame = pl.DataFrame({"id": pl.Series([1], dtype=pl.Int128), "text": ["a"]})
    with pytest.raises(DataError, match="Cast it"):
        Corpus(frame, {}).read()
