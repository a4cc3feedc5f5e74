"""One text at a time takes shortcuts, which must save work and change no answer."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from docsim import DocsimWarning, KNNClassifier, UsageError
from docsim.core.arrays import strings_from_list
from docsim.core.resources import map_slices
from docsim.vectors import counts
from tests.classify.tickets import tickets
from tests.texts import words

TEXTS, LABELS = tickets(1100)  # enough for the coarse copy of the dense part
NEW = [*tickets(60, seed=1)[0], "", "?", "unheard of", "港 🙂 bank1", "a\ud800", words(0, 300)]


@pytest.fixture(scope="module")
def model():
    return KNNClassifier(weights="ridge", k=50).fit(TEXTS, LABELS)


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize("method", ["auto", "hybrid", "tfidf", "embedding", "jaccard"])
def test_single_texts_on_several_threads_get_the_answers_of_a_batch(method):
    model = KNNClassifier(method=method, weights="ridge", k=50).fit(TEXTS, LABELS)

    def answers(texts):
        explained = np.array(model.explain(texts).to_pylist())
        return model.predict(texts), model.predict_proba(texts), *model.kneighbors(texts), explained

    batch, size = answers(strings_from_list(NEW)), len(pickle.dumps(model))
    with ThreadPoolExecutor(4) as pool:
        singles = list(pool.map(answers, ([text] for text in NEW)))
    for together, apart in zip(batch, zip(*singles, strict=True), strict=True):
        np.testing.assert_array_equal(np.concatenate(apart), together)
    assert len(pickle.dumps(model)) == size


def test_one_text_starts_no_thread_opens_no_corpus_and_is_tokenised_twice(model, monkeypatch):
    rules, tokenize = [], counts.tokenize
    monkeypatch.setattr(counts, "tokenize", lambda *it: rules.append(it[1]) or tokenize(*it))
    monkeypatch.setattr("docsim.core.resources.ThreadPoolExecutor", None)
    monkeypatch.setattr("docsim.index.reading.Corpus.__init__", None)
    assert model.predict(NEW[:1]).tolist() == ["bank"]
    assert [it.symbols for it in rules] == [False, True]


def test_a_text_that_names_a_file_is_warned_of(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my bank1.txt").touch()
    for text in ("bank1.jsonl", "my bank1.txt"):
        with pytest.warns(DocsimWarning, match="taken as texts"):
            model.predict([text])


def test_a_single_task_still_checks_the_number_of_threads():
    with pytest.raises(UsageError, match="threads must be"):
        list(map_slices(str, [slice(0, 1)], 0))
