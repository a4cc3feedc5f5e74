"""From labelled corpora to weighted pairs."""

import inspect
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import ROOT
from docsim.core.arrays import Array, strings_from_list
from docsim.learned.scoring import candidate_pairs, profile_texts
from training.cache import cached
from training.corpora import GENERATORS, Corpus, public_corpora, synthetic_corpora

SOURCES = [
    *(ROOT / "docsim" / "learned" / f"{name}.py" for name in ("terms", "candidates", "features")),
    *(ROOT / "training" / f"{name}.py" for name in ("examples", "corpora", "synthetic/language")),
]


class Examples(NamedTuple):
    features: Array
    is_duplicate: Array
    weights: Array


def training_examples(data: Path) -> dict[str, Examples]:
    """The examples of every domain, public and synthetic."""
    domains = cached("public", data, SOURCES, partial(_by_domain, public_corpora(data)))
    for generate in GENERATORS:
        sources = [*SOURCES, Path(inspect.getfile(generate))]
        make = partial(_by_domain, synthetic_corpora(data, generate))
        domains |= cached(generate.__name__, data, sources, make)
    return domains


def _by_domain(corpora: Iterable[Corpus]) -> dict[str, Examples]:
    """Candidate pairs, weighted so that corpora count by the root of their size within a domain."""
    parts, totals = defaultdict(list), defaultdict(float)
    for corpus in corpora:
        examples, root = _examples(corpus), len(corpus.texts) ** 0.5
        parts[corpus.domain].append(examples._replace(weights=examples.weights / root))
        totals[corpus.domain] += root
    joined = {
        domain: Examples(*map(np.concatenate, zip(*own, strict=True)))
        for domain, own in parts.items()
    }
    return {
        domain: own._replace(weights=own.weights / totals[domain]) for domain, own in joined.items()
    }


def _examples(corpus: Corpus) -> Examples:
    """A pair weighs 1 / the mean size of its clusters, so that large ones do not drown the rest."""
    fields = {name: strings_from_list(values) for name, values in corpus.fields.items()}
    numbers, profiles = profile_texts(strings_from_list(corpus.texts), fields, 1)
    first, second = candidate_pairs(numbers, profiles)
    is_duplicate = corpus.labels[first] == corpus.labels[second]
    is_known = (numbers[first] != numbers[second]) & (corpus.is_complete | ~is_duplicate)
    first, second = first[is_known], second[is_known]
    sizes = (
        np.bincount(corpus.labels)[corpus.labels] if corpus.is_complete else np.ones(len(numbers))
    )
    sizes = np.minimum(sizes, 20)
    features = profiles.features(numbers[first], numbers[second])
    return Examples(features, is_duplicate[is_known], 2 / (sizes[first] + sizes[second]))
