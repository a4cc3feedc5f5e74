"""The cosine methods fit and hash a batch at a time, with the answer of all rows at once."""

import json
import threading
import tracemalloc
import warnings
from functools import reduce

import numpy as np
import pytest

import docsim
from docsim.core.arrays import strings_from_list
from docsim.duplicates import candidates
from docsim.duplicates.methods import cosine
from docsim.duplicates.stores import passes
from docsim.duplicates.stores.passes import merge_all
from docsim.execution import workspace
from docsim.vectors.batches import TermFrequencies, VectorSum
from docsim.vectors.counts import count_words
from docsim.vectors.representation import Representation
from docsim.vectors.weights import make_unit
from tests.embedded import METHODS, TEXTS, encoder, files
from tests.texts import write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

LITTLE = workspace.BASE_MEMORY + 60_000


def shrink(monkeypatch):
    monkeypatch.setattr(passes, "BATCH_WEIGHT", 20_000)
    monkeypatch.setattr(cosine, "BATCH_WEIGHT", 10_000)
    monkeypatch.setattr(workspace, "WINDOW_ROWS", 64)
    monkeypatch.setattr(candidates, "JOB_BYTES", 8_000)


def test_statistics_do_not_depend_on_the_cuts_or_their_order():
    chance, texts = np.random.default_rng(0), strings_from_list(TEXTS)
    scales = 10.0 ** chance.integers(-9, 1, (1200, 8))
    vectors = make_unit((chance.normal(size=(1200, 8)) * scales).astype(np.float32))
    terms, total = TermFrequencies.of(count_words(texts)), VectorSum.of(vectors)
    assert total.center.tolist() == (vectors.sum(axis=0, dtype=float) / 1210).astype("f4").tolist()
    for _ in range(10):
        cuts = [0, *np.sort(chance.integers(0, 240, chance.integers(1, 12))).tolist(), 240]
        parts = [slice(*cuts[at : at + 2]) for at in chance.permutation(len(cuts) - 1)]
        merged = merge_all(TermFrequencies.of(count_words(texts[part])) for part in parts)
        assert all(map(np.array_equal, merged, terms))
        sums = (VectorSum.of(vectors[5 * part.start : 5 * part.stop]) for part in parts)
        assert all(map(np.array_equal, reduce(VectorSum.merge, sums), total))


@pytest.mark.parametrize("has_reference", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_the_answer_is_the_same_on_disk(tmp_path, monkeypatch, name, has_reference):
    inputs, options = files(tmp_path), METHODS[name] | {"threshold": 0.8}
    if has_reference:
        inputs, options = inputs[2:], options | {"against": inputs[:2]}
    expected = [find(inputs, **options) for find in (docsim.dedupe, docsim.pairs)]
    shrink(monkeypatch)
    for find, whole in zip((docsim.dedupe, docsim.pairs), expected, strict=True):
        found = find(inputs, memory=LITTLE, **options)
        assert found.to_arrow() == whole.to_arrow()
        assert found.summary | {"seconds": 0} == whole.summary | {"seconds": 0}
    assert (expected[1].similarity < 1).sum() > 5


@pytest.mark.parametrize("name", ["embedding", "hybrid", "encoder"])
def test_scores_are_those_of_a_model_of_all_texts_at_once(monkeypatch, name):
    shrink(monkeypatch)
    found = docsim.pairs(TEXTS, memory=LITTLE, **METHODS[name])
    _, rows = Representation(**METHODS[name]).fit(strings_from_list(TEXTS))
    sparse = np.zeros((rows.size, rows.columns))
    sparse[np.repeat(np.arange(rows.size), np.diff(rows.indptr)), rows.indices] = rows.values
    matrix, inexact = np.hstack([sparse, rows.dense]), found.similarity < 1
    scores = (matrix[found.a] * matrix[found.b]).sum(axis=1).round(6)
    assert found.similarity[inexact].tolist() == scores[inexact].tolist() != []


@pytest.mark.parametrize("name", ["embedding", "hybrid", "encoder"])
def test_an_index_gives_the_answer_of_its_texts(monkeypatch, name):
    expected = docsim.pairs(TEXTS[120:], against=TEXTS[:120], **METHODS[name])
    index = docsim.Index.build(TEXTS[:120], **METHODS[name])
    shrink(monkeypatch)
    found = docsim.pairs(TEXTS[120:], against=index, memory=LITTLE, **METHODS[name])
    assert found.to_arrow() == expected.to_arrow()
    assert len(found) > 5


def test_an_encoder_sees_each_row_once_and_on_the_callers_thread(monkeypatch):
    seen, threads = [], set()

    def recording(texts):
        seen.extend(texts)
        threads.add(threading.current_thread())
        return encoder(texts)

    shrink(monkeypatch)
    assert not docsim.dedupe(TEXTS, encoder=recording, threads=2).kept.all()
    assert seen == [text for text in TEXTS if text and text.strip()]
    assert threads == {threading.current_thread()}


def test_words_are_counted_once_if_memory_is_plentiful(monkeypatch):
    counted, count = [], Representation.count
    monkeypatch.setattr(
        Representation,
        "count",
        lambda *given, **how: counted.append(len(given[1])) or count(*given, **how),
    )
    for memory, times in (("2GB", 1), (LITTLE, 3)):
        counted.clear()
        docsim.pairs([f"a{row} b{row}" for row in range(50)], method="hybrid", memory=memory)
        assert sum(counted) == 50 * times


def test_warnings_count_the_rows_of_all_batches(tmp_path, monkeypatch):
    shrink(monkeypatch)
    rows = [{"text": f"a{row % 2} b{row}", "v": [1, row] if row % 4 else None} for row in range(80)]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        docsim.pairs(rows, embedding_column="v", memory=LITTLE)
        docsim.pairs(rows, method="embedding", vectors={"a0": [1.0, 2.0]}, memory=LITTLE)
    missing, unknown = (str(it.message) for it in said)
    assert "no vector for 20 of 80 rows" in missing
    assert "know no word of 40 of the 80 documents" in unknown


@pytest.mark.parametrize(
    ("vectors", "cause"),
    [([[1, 2], "x"], "expected a list"), ([None, [1, 2, 3]], "3 numbers, where earlier rows")],
)
def test_a_bad_vector_is_named_by_file_and_line(tmp_path, vectors, cause):
    good = write_jsonl(tmp_path / "good.jsonl", [{"text": "a", "v": [1, 2]}])
    bad = write_jsonl(tmp_path / "bad.jsonl", [{"text": "b", "v": it} for it in vectors])
    with pytest.raises(docsim.DataError, match=f"bad.jsonl, line 2: {cause}"):
        docsim.dedupe([good, bad], embedding_column="v")


def test_a_killed_run_leaves_its_reading_and_nothing_of_its_model(tmp_path, monkeypatch):
    inputs, work = files(tmp_path), tmp_path / "work"
    options = {"embedding_column": "vector", "method": "hybrid"}
    with monkeypatch.context() as killed:
        killed.setattr(workspace.Workspace, "_release", lambda _self, _folder, lock: lock.release())
        docsim.dedupe(
            inputs, work_dir=work, stop_words=" ".join(filter(None, TEXTS)).split(), **options
        )
    with pytest.warns(docsim.DocsimWarning, match="Resuming: the stage 'input'"):
        found = docsim.dedupe(inputs, work_dir=work, **options)
    assert found.to_arrow() == docsim.dedupe(inputs, **options).to_arrow()


def test_wide_vectors_make_small_jobs(monkeypatch):
    sizes, block = [], cosine.CosineHasher.block
    monkeypatch.setattr(
        cosine.CosineHasher,
        "block",
        lambda *given: sizes.append(given[1].vectors.nbytes) or block(*given),
    )
    vectors = np.random.default_rng(0).normal(size=(300, 2000)).repeat(2, axis=0)
    rows = {"text": list(map(str, range(600))), "v": vectors}
    assert len(docsim.pairs(rows, embedding_column="v")) == 300
    assert len(sizes) > 1
    assert max(sizes) < 1.1 * candidates.JOB_BYTES


def test_memory_does_not_grow_with_the_vectors(tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "BATCH_WEIGHT", 200_000)
    words = np.random.default_rng(0).integers(0, 500, (6000, 30)).tolist()
    lines = [json.dumps({"text": " ".join(f"w{it}" for it in row)}) + "\n" for row in words]
    paths, peaks = [tmp_path / f"{at}.jsonl" for at in range(6)], []
    for at, path in enumerate(paths):
        path.write_text("".join(lines[at::6]))
    for count in (1, 2, 6):
        tracemalloc.start()
        docsim.dedupe(paths[:count], method="hybrid", memory="1MB", threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / 4000 < 200  # a dense vector alone has 1,024 bytes
