"""From labelled corpora to weighted pairs, for each of the model's networks."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

import numpy as np

from benchmarks.harness import ROOT
from docsim.core.arrays import Array
from docsim.learned.evidence import examine
from docsim.learned.logistic import sigmoid
from docsim.learned.model import Network
from training.cache import cached
from training.corpora import GENERATORS, Corpus, public_sets, synthetic_corpora
from training.variants import as_two_tables, variants

_LEARNED, _TRAINING = ROOT / "docsim" / "learned", ROOT / "training"
_PRIOR_SOURCES = [
    *(_LEARNED / f"{name}.py" for name in ("terms", "candidates", "differences", "features")),
    _LEARNED / "overlaps.py",
    *(_TRAINING / f"{name}.py" for name in ("corpora", "synthetic/language")),
]
SOURCES = [
    *_PRIOR_SOURCES,
    *(_LEARNED / f"{name}.py" for name in ("records", "fields", "weights", "logistic")),
    *(_LEARNED / f"{name}.py" for name in ("lookalikes", "evidence", "context", "model")),
    *sorted(_TRAINING.rglob("*.py")),
]
"""The files on which a trained model depends."""

_SYNTHETIC_CORPORA = (60, 40)  # small and large ones of each generator, to learn the cut from
_MAX_COUNTED_ROWS, _MAX_COUNTED_CLUSTER = 3000, 20


class Examples(NamedTuple):
    """Pairs to train on. Those of less `interest`, which plainly differ, are drawn less often."""

    features: Array
    is_duplicate: Array
    weights: Array
    interest: Array


def prior_examples(data: Path) -> dict[str, Examples]:
    """The prior's examples by domain, public and synthetic."""
    public = (corpus for _, corpus in public_sets(data))
    domains = cached("public", data, _PRIOR_SOURCES, partial(_by_domain, public, _for_prior))
    for generate in GENERATORS:
        sources = [*_PRIOR_SOURCES, Path(inspect.getfile(generate))]
        make = partial(_by_domain, synthetic_corpora(data, generate), _for_prior)
        domains |= cached(generate.__name__, data, sources, make)
    return domains


def cut_examples(data: Path, prior: Network, *, two_tables: bool) -> dict[str, Examples]:
    """The examples by domain of a network that weighs this prior against a corpus."""
    corpora = (it for it in _varied_corpora(data) if (it.references is not None) == two_tables)
    return _by_domain(corpora, partial(_for_cut, prior))


def _varied_corpora(data: Path) -> Iterator[Corpus]:
    for name, corpus in public_sets(data):
        yield corpus
        yield from variants(name, corpus)
    for generate in GENERATORS:
        random = Random(generate.__name__)
        for corpus in synthetic_corpora(data, generate, _SYNTHETIC_CORPORA):
            yield corpus
            yield as_two_tables(corpus, random, len(corpus.texts), random.choice([0.2, 1, 1]))


def _by_domain(
    corpora: Iterable[Corpus], examples_of: Callable[[Corpus], Examples]
) -> dict[str, Examples]:
    """Examples, weighted so that corpora count by the root of their size within a domain."""
    parts, totals = defaultdict(list), defaultdict(float)
    for corpus in filter(lambda corpus: corpus.texts, corpora):
        examples, rows = examples_of(corpus), len(corpus.texts)
        root = min(rows, _MAX_COUNTED_ROWS) ** 0.5
        parts[corpus.domain].append(examples._replace(weights=examples.weights * root / rows))
        totals[corpus.domain] += root
    joined = {
        domain: Examples(*map(np.concatenate, zip(*own, strict=True)))
        for domain, own in parts.items()
    }
    return {
        domain: own._replace(weights=own.weights / totals[domain]) for domain, own in joined.items()
    }


def _for_prior(corpus: Corpus) -> Examples:
    """The features of the joined text, or of the short fields of two tables with long ones."""
    records = (corpus if corpus.references else replace(corpus, fields={})).records()
    first, second = records.candidates()
    features = records.views[-1].features(records.numbers[first], records.numbers[second])
    interest = np.clip(features[:, 0] / 0.5, 0.3, 1) ** 2
    is_duplicate = corpus.labels[first] == corpus.labels[second]
    is_known = records.numbers[first] != records.numbers[second]
    is_known &= corpus.is_complete | ~is_duplicate
    interest[is_duplicate] = 1
    found = features, is_duplicate, _weights(corpus, first, second), interest
    return Examples(*(column[is_known] for column in found))


def _for_cut(prior: Network, corpus: Corpus) -> Examples:
    """The inputs of the likelier pairs. Where labels cannot tell a duplicate, the prior does.

    To leave those pairs out would teach that a corpus of this kind has none.
    """
    records = corpus.records()
    examiner, pairs = examine(records, prior, one_to_one=corpus.one_to_one)
    first, second, log_odds = pairs.first, pairs.second, pairs.priors[:, 0]
    is_duplicate = corpus.labels[first] == corpus.labels[second]
    is_duplicate &= corpus.is_complete | (log_odds > 0)
    # At full strength, the weights would make every probability too low. Links need none.
    power = 0.5 if corpus.references is None else 0
    found = (
        examiner.context.inputs(pairs).astype(np.float16),
        is_duplicate,
        _weights(corpus, first, second) ** power,
        np.where(is_duplicate, 1, sigmoid(log_odds + 3).clip(0.15)),
    )
    return Examples(*(it[records.numbers[first] != records.numbers[second]] for it in found))


def _weights(corpus: Corpus, first: Array, second: Array) -> Array:
    """A pair weighs 1 / the mean size of its clusters, so that large ones do not drown the rest."""
    labels = corpus.labels
    sizes = np.bincount(labels)[labels] if corpus.is_complete else np.ones(len(labels))
    sizes = np.minimum(sizes, _MAX_COUNTED_CLUSTER)
    return 2 / (sizes[first] + sizes[second])
