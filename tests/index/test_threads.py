"""Threads may share an index. A test holds one thread at a gate while another goes ahead."""

import copy
import itertools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import docsim
from docsim import Index
from docsim.classify import training_set
from docsim.core.lazy import Caching, lazy
from docsim.index import blocks, saving
from docsim.index.collection import Collection
from docsim.index.index import contents_of, writing
from docsim.vectors.representation import Representation

PATIENCE = 60  # seconds, after which a thread is taken to hang


def row(id):
    return {"id": id, "text": f"{id} is the word of {id * 3}", "label": "xy"[ord(id[0]) % 2]}


def encoder(texts):
    return [[len(text), ord(text[0]), 1] for text in texts]


def build(ids="abcd", **options):
    return Index.build(list(map(row, ids)), **(options or {"method": "jaccard"}))


class Gate:
    """Holds the first thread that calls a function, until it is opened."""

    def __init__(self, function):
        self.function, self.calls = function, itertools.count()
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self, *arguments, **options):
        if not next(self.calls):
            self.reached.set()
            assert self.opened.wait(PATIENCE)
        return self.function(*arguments, **options)


@contextmanager
def held(work, owner, name):
    """Run `work` on a thread that stays in its call of `owner.name` until the block ends."""
    gate = Gate(getattr(owner, name))
    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.setattr(owner, name, lambda *some, **more: gate(*some, **more))
        first = pool.submit(work)
        try:
            assert gate.reached.wait(PATIENCE)
            yield pool, first
        finally:
            gate.opened.set()
    first.result()


class TellingLock:
    """Wraps a lock, and sets an event when a thread has to wait for it."""

    def __init__(self, lock, event):
        self.lock, self.event = lock, event

    def __enter__(self):
        if not self.lock.acquire(blocking=False):
            self.event.set()
            self.lock.acquire()

    def __exit__(self, *_):
        self.lock.release()


def overlap(index, first, place, second):
    """Hold `first` at a place until `second` has either finished or begun to wait for it."""
    settled = threading.Event()
    index._writing = TellingLock(writing(index), settled)
    with held(first, *place) as (pool, one):
        other = pool.submit(second)
        other.add_done_callback(lambda _: settled.set())
        assert settled.wait(PATIENCE)
    return one.result(), other.result()


# Each change takes an index, its folder, an id that it has and a new one. Then where it is held.
CHANGES = {
    "add": (lambda it, path, old, new: it.add(row(new)), (Collection, "plus")),
    "replace": (
        lambda it, path, old, new: it.add([row(new), row(old)], replace=True),
        (Collection, "plus"),
    ),
    "remove": (lambda it, path, old, new: it.remove(old), (Collection, "take")),
    "save": (lambda it, path, old, new: it.save(path), (saving, "_commit")),
}


@pytest.mark.parametrize("options", [{"method": "jaccard"}, {"encoder": encoder}], ids=len)
@pytest.mark.parametrize(("first", "second"), list(itertools.product(CHANGES, repeat=2)))
def test_two_changes_at_once_act_as_one_after_the_other(tmp_path, options, first, second):
    (one, place), other = CHANGES[first], CHANGES[second][0]
    shared, alone = (build(**options) for _ in range(2))
    ours, theirs = tmp_path / "shared", tmp_path / "alone"
    for index, path in ((shared, ours), (alone, theirs)):
        index.save(path)
        index.add(row("e"))
    answers = overlap(
        shared, lambda: one(shared, ours, "a", "p"), place, lambda: other(shared, ours, "b", "q")
    )
    assert answers == (one(alone, theirs, "a", "p"), other(alone, theirs, "b", "q"))
    for _ in range(2):
        saved, expected = (Index.load(it, encoder=options.get("encoder")) for it in (ours, theirs))
        contents_of(saved).verify()
        assert (shared.ids, saved.ids, saved.texts) == (alone.ids, expected.ids, expected.texts)
        shared.save(ours)  # which is refused if the index has lost track of its last save
        alone.save(theirs)


def answers_of(index):
    text = row("a")["text"]
    return [
        (len(index), "a" in index, "p" in index, index["a"], index.info(), index._repr_html_()),
        (index.ids, index.texts, index.labels, index.vectors.tolist()),
        (list(index.match(text)), list(index.match(text, threshold=0.1))),
        (list(index.search(text)), list(index.search(like="b", where="label=y"))),
        docsim.dedupe([text, row("p")["text"]], against=index).to_arrow(),
        (pickle.loads(pickle.dumps(index)).ids, copy.deepcopy(index).ids),
    ]


@pytest.mark.parametrize("change", CHANGES)
def test_readers_do_not_wait_for_a_writer_and_see_the_state_before_it(tmp_path, change):
    index, (work, place) = build(encoder=encoder), CHANGES[change]
    with held(lambda: work(index, tmp_path / "x", "a", "p"), *place) as (pool, _):
        answers = pool.submit(answers_of, index).result(PATIENCE)
    assert answers == answers_of(build(encoder=encoder))


@pytest.mark.parametrize(
    ("read", "place"),
    [
        (lambda it: list(it.match(row("d")["text"])), (blocks, "DigestTable")),
        (lambda it: list(it.search("word", like="d")), (Representation, "extract")),
        (lambda it: it["d"], (Collection, "records")),
        (lambda it: it._repr_html_(), (Collection, "records")),
        (lambda it: it._repr_html_(), (Index, "info")),
        (lambda it: docsim.dedupe([row("d")], against=it).to_arrow(), (blocks, "map_slices")),
        (
            lambda it: docsim.KNNClassifier(k=1).fit(it).predict([row("a")["text"]]).tolist(),
            (training_set, "with_files_loaded"),
        ),
    ],
)
def test_a_reader_keeps_its_state_through_a_change(read, place):
    index, changed = build(method="tfidf"), contents_of(build("zyxwvu", method="tfidf"))
    with held(lambda: read(index), *place) as (_, reader):
        index._contents = changed
    assert reader.result() == read(build(method="tfidf"))


def test_a_model_saves_its_settings_while_documents_are_added(tmp_path):
    index = build(method="tfidf")
    model = docsim.KNNClassifier(k=3).fit(index)
    overlap(index, lambda: model.save(tmp_path / "x"), (Index, "save"), lambda: index.add(row("p")))
    assert (len(Index.load(tmp_path / "x")), len(index)) == (4, 5)
    assert docsim.KNNClassifier.load(tmp_path / "x").k == 3


def test_a_table_that_a_reader_builds_serves_the_states_that_were_made_meanwhile(monkeypatch):
    index, sizes, table = build([f"d{it}" for it in range(40)]), [], blocks.DigestTable
    monkeypatch.setattr(blocks, "DigestTable", lambda it: sizes.append(len(it.keys)) or table(it))
    with held(lambda: index.match("oak"), blocks, "DigestTable"):
        index.add(row("p"))
    assert index.match(row("p")["text"])[0]["id"] == "p"
    assert sizes == [40, 1]


def test_fitting_one_index_holds_up_no_other():
    slow, quick = build(method="tfidf"), build(method="tfidf")
    for index in (slow, quick):
        index.add(row("p"))
    with held(slow.info, Representation, "fit_features") as (pool, _):
        assert pool.submit(quick.info).result(PATIENCE)["documents"] == 5


class Counter(Caching):
    def __init__(self):
        self.calls = []

    def count(self):
        self.calls.append(1)
        return len(self.calls)

    @lazy
    def value(self):
        return self.count()


def test_a_lazy_value_is_computed_once_and_not_pickled(monkeypatch):
    counter, waiting, lock = Counter(), threading.Event(), threading.Lock
    monkeypatch.setattr("docsim.core.lazy.Lock", lambda: TellingLock(lock(), waiting))
    with held(lambda: counter.value, Counter, "count") as (pool, first):
        second = pool.submit(lambda: counter.value)
        assert waiting.wait(PATIENCE)
    assert (first.result(), second.result()) == (1, 1)
    assert vars(copy.deepcopy(counter)) == {"calls": [1]}


@pytest.mark.parametrize("added", ["", "p"])
@pytest.mark.parametrize("method", ["jaccard", "hybrid", "bm25"])
def test_an_index_is_pickled_while_readers_fill_its_caches(tmp_path, method, added):
    """For each object in turn, a reader runs when the pickler has got as far as that."""
    build(method=method).save(tmp_path / "x")

    def read(index):
        hits = index.search("word", where="label=x", rerank="soft"), index.match(row("a")["text"])
        return [*map(list, hits), index["b"], index.info()]

    class Interrupted(pickle.Pickler):
        def reducer_override(self, value):
            if next(self.objects) == self.moment:
                self.expected = read(self.index)
            return NotImplemented

    for moment in itertools.count():
        with (tmp_path / "pickle").open("wb") as file:
            pickler = Interrupted(file)
            pickler.objects, pickler.moment = itertools.count(), moment
            pickler.index, pickler.expected = Index.load(tmp_path / "x"), None
            for id in added:
                pickler.index.add(row(id))
            pickler.dump(pickler.index)
        if pickler.expected is None:
            break
        assert read(pickle.loads((tmp_path / "pickle").read_bytes())) == pickler.expected
    assert moment > 20


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))]
)
def test_a_copy_changes_and_is_saved_by_itself(tmp_path, duplicate):
    index = build()
    index.save(tmp_path / "x")
    other = duplicate(index)
    with writing(index), ThreadPoolExecutor(1) as pool:
        assert pool.submit(other.add, row("p")).result(PATIENCE) == 1
    duplicate(index).save(tmp_path / "y")
    other.save(tmp_path / "x")
    assert (len(index), len(other)) == (4, 5)
    with pytest.raises(docsim.DataError, match="another writer"):
        index.save(tmp_path / "x")


@pytest.mark.parametrize("method", ["jaccard", "hybrid", "bm25"])
def test_many_threads_lose_nothing_and_see_whole_batches(tmp_path, method):
    index, start = build("ab", method=method), threading.Barrier(4)

    def work(name):
        start.wait(PATIENCE)
        for number in range(25):
            pair = [row(f"{name}{number}"), row(f"{name}{number}'")]
            index.add(pair)
            assert index[pair[1]["id"]] == pair[1]
            assert index.match(pair[0]["text"])[0]["id"] == pair[0]["id"]
            hits = list(index.search("word", k=1000))
            assert len(hits) % 2 == 0
            assert all(hit["text"] == row(hit["id"])["text"] for hit in hits)
            if number % 10 == 0:
                index.save(tmp_path / "x")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, "wxyz"))
    index.save(tmp_path / "x")
    ids = Index.load(tmp_path / "x").ids.to_pylist()
    assert len(set(ids)) == len(ids) == 202
    alone = build(ids, method=method)
    np.testing.assert_array_equal(*(it.search("word of w7").similarity for it in (index, alone)))
