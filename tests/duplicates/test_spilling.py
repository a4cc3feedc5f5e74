"""What is kept of each row goes to disk too, and is worked on in parts, with the same answer."""

import tempfile
import tracemalloc
import warnings
import weakref

import numpy as np
import pytest

import docsim
from docsim.duplicates import bands, candidates, pipeline
from docsim.duplicates.methods.minhash import ShingleHasher
from docsim.duplicates.stores import base
from docsim.execution import workspace
from docsim.execution.workspace import DiskArray, joined
from tests.texts import families, words, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

IDS = {
    "none": None,
    "integers": lambda row: 3 * row - 50,
    "text": lambda row: f"é{row}",
    "repeated": lambda row: f"r{row % 290}",
    "missing": lambda row: row or None,
    "mixed": lambda row: row if row < 150 else f"r{row}",
}


def shrink(monkeypatch):
    monkeypatch.setattr(workspace, "WINDOW_ROWS", 64)
    monkeypatch.setattr(workspace, "MIN_WORKING_MEMORY", 10_000)
    monkeypatch.setattr(base, "MAX_IDS_IN_MEMORY", 10)
    monkeypatch.setattr(candidates, "_ROWS_PACKED_AT_ONCE", 50)


def shards(folder, id_of=None):
    rows = [{"text": text, "stars": row % 7} for row, text in enumerate(families(1, count=300))]
    rows = [row | ({"id": id_of(at)} if id_of else {}) for at, row in enumerate(rows)]
    return [write_jsonl(folder / f"{at}.jsonl", rows[at : at + 150]) for at in (0, 150)]


def test_arrays_on_disk_act_as_those_in_memory(monkeypatch):
    shrink(monkeypatch)
    chance = np.random.default_rng(0)
    values = chance.integers(0, 2**60, (1000, 3), np.uint64)
    with tempfile.TemporaryFile() as file:
        file.write(values[100:].tobytes())
        file.flush()
        array = joined([values[:100], values[:0], DiskArray(file, values[:0])])
        assert np.array_equal(array, values)
        for _ in range(50):
            some = chance.integers(0, 1000, chance.integers(0, 30))
            for rows in (some, np.sort(some), slice(*chance.integers(0, 1100, 2))):
                assert np.array_equal(array[rows], values[rows])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"keep": "max:stars", "linkage": "connected"},
        {"keep": "last", "within": "stars"},
        {"method": "exact", "keep": "longest"},
        {"against": True},
        {"against": True, "method": "containment"},
    ],
)
def test_the_answer_is_the_same(tmp_path, monkeypatch, options):
    inputs = shards(tmp_path)
    if "against" in options:
        options = options | {"against": inputs.pop()}
    expected = docsim.dedupe(inputs, **options)
    shrink(monkeypatch)
    found = docsim.dedupe(inputs, memory=workspace.BASE_MEMORY + 6000, **options)
    assert found.to_arrow() == expected.to_arrow()
    assert found.summary | {"seconds": 0} == expected.summary | {"seconds": 0}
    assert expected.summary["removed"] > 5


@pytest.mark.parametrize("kind", IDS)
def test_ids_and_their_warnings_are_the_same(tmp_path, monkeypatch, kind):
    def run(**options):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            ids = docsim.dedupe(shards(tmp_path, IDS[kind]), method="exact", **options).ids
        return ids, [str(it.message) for it in said if "Memory" not in str(it.message)]

    expected = run()
    shrink(monkeypatch)
    assert run(memory="1MB") == expected
    assert bool(expected[1]) == (kind in ("repeated", "missing")) or kind == "mixed"


def test_a_row_costs_a_few_bytes_of_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(workspace, "WINDOW_ROWS", 4096)
    monkeypatch.setattr(workspace, "MIN_WORKING_MEMORY", 1_000_000)
    monkeypatch.setattr(base, "MAX_IDS_IN_MEMORY", 10)
    chance, peaks = np.random.default_rng(0), []
    texts = [f"{a:x} {b:x}" for a, b in chance.integers(0, 2**60, (4000, 2)).tolist()]
    files = [write_jsonl(tmp_path / f"{n}.jsonl", [f"{n} {t}" for t in texts]) for n in range(30)]
    options = {"memory": "1MB", "threshold": 0.9, "shingle": "word:3", "threads": 1}
    for count in (1, 10, 30):
        tracemalloc.start()
        docsim.dedupe(files[:count], **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / (20 * len(texts)) < 40


@pytest.mark.parametrize("count", [1, 3])
def test_sorting_a_band_leaves_a_margin_in_its_memory(count):
    keys = np.random.default_rng(0).integers(0, 2**32, (100, 3000), np.uint32)
    taking_part = np.ones(keys.size, bool)
    bands.collisions(keys[:1], taking_part)  # which loads the kernel
    tracemalloc.start()
    bands.collisions(keys, taking_part, 0, count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * bands._BYTES_PER_SORTED_ROW * keys.size / count


def test_a_jobs_texts_are_freed_before_its_pairs_are_verified(monkeypatch):
    block, link, texts, alive = ShingleHasher.block, pipeline.link, [], []

    def watched_block(hasher, batch, threads):
        texts.append(weakref.ref(batch.texts))
        return block(hasher, batch, threads)

    def watched_link(*given, **options):
        alive.append(texts[-1]() is not None)
        return link(*given, **options)

    monkeypatch.setattr(ShingleHasher, "block", watched_block)
    monkeypatch.setattr(pipeline, "link", watched_link)
    docsim.dedupe([f"{words(0, 99)} {ending}" for ending in ("kite", "heron")], threads=1)
    assert alive == [False]


def test_a_few_sketches_are_taken_without_copying_all():
    sketches = np.arange(800_000, dtype=np.uint64).reshape(-1, 8)
    tables = [bands.KeyTable(None, None, 1, side) for side in np.split(sketches, 2)]
    rows = np.array([0, 49_999, 50_000, 99_999])
    tracemalloc.start()
    taken = bands.LocalBands(tables, None, is_resumable=False).sketches(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(taken, sketches[rows])
    assert peak < sketches.nbytes / 10
