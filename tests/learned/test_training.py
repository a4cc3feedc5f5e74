"""The script that rebuilds the model, on a few synthetic corpora."""

import json
from functools import partial
from random import Random

import numpy as np
import pytest

from tests.texts import SAMPLE
from training import cache, corpora, examples, model
from training.fit import fit
from training.synthetic.language import Language
from training.synthetic.records import records
from training.variants import as_two_tables


@pytest.fixture(scope="module")
def language():
    return Language([json.loads(line)["text"] for line in SAMPLE.read_bytes().splitlines()])


@pytest.mark.parametrize("generate", corpora.GENERATORS)
@pytest.mark.parametrize("rows", [2, 40])
def test_a_generator_repeats_itself_and_fills_its_rows(generate, rows, language):
    clusters = generate(Random(rows), language, rows)
    assert clusters == generate(Random(rows), language, rows)
    assert sum(map(len, clusters)) == rows


def test_training_learns_and_ignores_the_domain_left_out(language, monkeypatch, tmp_path):
    monkeypatch.setattr(corpora, "_language", lambda data, name: language)
    made = list(corpora.synthetic_corpora(tmp_path, records, (20, 6)))
    made = [corpus.take(range(min(len(corpus.texts), 100))) for corpus in made]
    for name in ("PRIOR", "CUT"):
        monkeypatch.setattr(model, name, getattr(model, name)._replace(steps=100, networks=2))
    for_prior = examples._by_domain(made, examples._for_prior)
    for_cut = examples._by_domain(made, partial(examples._for_cut, fit(model.PRIOR, for_prior)))
    domains = [for_prior, for_cut, for_cut]
    monkeypatch.setattr(model, "_examples", lambda data: domains)
    trained = model.train(tmp_path, without="small records")
    for network, recipe, own in zip(trained, (model.PRIOR, model.CUT), domains, strict=False):
        alone = fit(recipe, {"large records": own["large records"]})
        assert np.array_equal(network.hidden_weights, alone.hidden_weights)
        features, is_duplicate, *_ = own["small records"]
        log_odds = network.log_odds(features)
        assert np.median(log_odds[~is_duplicate]) < 0 < np.median(log_odds[is_duplicate])


@pytest.mark.parametrize("seed", range(6))
def test_two_tables_share_about_the_clusters_asked_for(seed):
    labels = np.repeat(np.arange(400), 3)
    corpus = corpora.Corpus("any", list(map(str, range(1200))), labels)
    tables = as_two_tables(corpus, Random(seed), 1200, 0.25)
    assert tables.labels.tolist() == [int(text) // 3 for text in tables.texts]
    sides = np.split(tables.labels, [tables.references])
    assert len(np.intersect1d(*sides)) == pytest.approx(100, abs=25)
    assert all(len(set(side)) == len(side) for side in sides) == tables.one_to_one


def test_the_cache_follows_the_code_but_not_its_comments(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "ROOT", tmp_path)
    source, found = tmp_path / "source.py", []
    for code in ("x = 1", "x = 1  # one", "x = 2"):
        source.write_text(code)
        found.append(cache.cached("name", tmp_path, [source], lambda: len(found)))
    assert found == [0, 0, 2]
