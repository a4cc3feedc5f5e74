"""The feature space in which neighbours are sought: blocks of text features, or given vectors.

A feature block is `vectors`, or terms that are named like shingles: `word:1`, `word:2`, `char:4`.
The similarity of two texts is the sum of their cosines in each block, times the block's weight.
`docsim.vectors.blocks` does that arithmetic, here and for search.

The method `auto` counts symbols as terms, uses supervised term weights, and keeps a text's 200
heaviest terms in each block. A term that occurs c times, and whose `class_information` is I, weighs

    (1 + ln c) * idf^0.75 * sqrt(I + 0.02)
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from docsim.classify.data import Instances
from docsim.classify.options import FIRST_VERSION, Options
from docsim.classify.voting import Hyperparameters
from docsim.core.arrays import Array, Rows
from docsim.lsh.inputs import as_precise_rows, entry_owners, with_precision
from docsim.old_pickles import support_old_pickles
from docsim.options import VectorMetric
from docsim.text.hashes import Hashes, choose_shingle, hash_words, parse_shingle
from docsim.text.tokens import Tokens
from docsim.vectors.blocks import join_blocks, weigh_terms, with_remainder, with_unseen_members
from docsim.vectors.counts import Counts, Vocabulary, count_each
from docsim.vectors.representation import Features, FittedRepresentation, Representation
from docsim.vectors.weights import inverse_frequencies, weigh

WORDS, VECTORS = "word:1", "vectors"
BlockWeights = Mapping[str, float]

_BLOCK_WEIGHTS_OF_LONG_TEXTS = {WORDS: 0.7, VECTORS: 0.3}
# Long texts share enough whole words, and would each have thousands of these further terms.
_BLOCK_WEIGHTS_OF_SHORT_TEXTS = {
    WORDS: 0.2,
    "word:2": 0.1,
    "char:3": 0.2,
    "char:4": 0.2,
    VECTORS: 0.3,
}
# A sentence encoder is more informative than term weights learned from a few labelled texts.
_WEIGHT_OF_OWN_EMBEDDINGS = 0.7
_MAX_WORDS_OF_SHORT_TEXTS = 50  # distinct words, on average

# Every term is taken to occur in this many more texts, of no class in particular. So a rare term
# cannot look informative by chance.
_PRIOR_TEXTS = 3.0
# Added to every term's information, so that an uninformative term keeps some weight.
_MIN_INFORMATION = 0.02
# Rarity and information overlap, so IDF counts for less than usual.
_IDF_POWER = 0.75
# A text's lighter terms hardly change its neighbours, but would take most of the time.
_MAX_TERMS = 200


class FeatureRows(NamedTuple):
    """Instances in the feature space, ready to be searched."""

    rows: Rows
    words: Counts | None = None  # for WMD

    def take(self, rows: Array | slice) -> "FeatureRows":
        taken = with_precision(self.rows.take(rows), self.rows.dense.dtype)
        return FeatureRows(taken, None if self.words is None else self.words.take(rows))


Projector = Callable[[Instances], FeatureRows]
"""A function that maps queries into the feature space of the training examples."""


class VectorSpace:
    """The feature space of the user's own vectors, taken as they are given."""

    uses_labels = False

    def __init__(self, examples: Instances, options: Options) -> None:
        is_table = examples.texts is None and isinstance(examples.vectors, np.ndarray)
        self.metric: VectorMetric = options.metric or ("euclidean" if is_table else "cosine")
        self.block_weights: BlockWeights = {VECTORS: 1}
        self._points = _as_given(examples)

    def fit(self, _classes: Array, _block_weights: BlockWeights) -> tuple[Projector, FeatureRows]:
        return _as_given, self._points

    def parts(self, _classes: Array) -> dict[str, Rows]:
        return {VECTORS: self._points.rows}


class TextSpace:
    """The feature space of the training texts, in blocks.

    `block_weights` holds the default weights, which selection starts from.
    """

    def __init__(
        self, examples: Instances, options: Options, block_weights: BlockWeights | None
    ) -> None:
        self.uses_labels = options.row.terms == "supervised"
        self.metric: VectorMetric = "jaccard" if options.row.kind == "shingles" else "cosine"
        self._options = options
        self._representation = chosen = Representation(**options.options, rules=options.rules)
        self._features = features = chosen.extract(*examples, threads=options.threads)
        self.block_weights = block_weights or self._default_block_weights(examples)
        self._counts = _count_blocks(self.block_weights, examples, features, chosen, options)
        if VECTORS in self.block_weights:
            dense = replace(chosen, method="embedding")
            self._model, self._dense = dense.fit_features(features, threads=options.threads)
            if self._adapts_to_embeddings:
                self._model = self._model.centered_on(self._dense.dense)
                self._dense = self._model.transform_features(features, threads=options.threads)

    @property
    def _adapts_to_embeddings(self) -> bool:
        """Whether the user's embeddings are centred, and weigh more than word vectors would."""
        is_new = self._options.version > FIRST_VERSION
        return self.uses_labels and self._representation.has_own_embeddings and is_new

    def fit(self, classes: Array, block_weights: BlockWeights) -> tuple[Projector, FeatureRows]:
        """Fit the term weights, and return the projector and the training texts' rows.

        Texts of class -1 are hidden from the supervised term weights.
        """
        terms = self._terms(classes, block_weights)
        model = self._model if VECTORS in block_weights else None
        projector = _TextProjector(self._options, self._representation, block_weights, terms, model)
        rows = join(self._parts(terms, block_weights), block_weights)
        words = self._features.counts if self._options.rerank else None
        return projector, FeatureRows(rows._replace(columns=rows.columns + bool(terms)), words)

    def parts(self, classes: Array) -> dict[str, Rows]:
        """Return the training texts' unit rows in each block, before the blocks are joined."""
        return self._parts(self._terms(classes, self.block_weights), self.block_weights)

    def _parts(
        self, terms: Mapping[str, "TermWeights"], block_weights: BlockWeights
    ) -> dict[str, Rows]:
        parts = {
            block: _weigh_block(self._counts[block].rows, terms[block].weights[:-1], self._options)
            for block in terms
        }
        return parts | ({VECTORS: self._dense} if VECTORS in block_weights else {})

    def _terms(self, classes: Array, block_weights: BlockWeights) -> dict[str, "TermWeights"]:
        terms = {}
        for block, counts in self._counts.items():
            if block in block_weights:
                frequencies = np.append(counts.document_frequencies(), 0)
                weights = inverse_frequencies(frequencies, len(classes))
                if self.uses_labels:
                    information = np.append(class_information(counts.rows, classes), 0)
                    weights = weights**_IDF_POWER * np.sqrt(information + _MIN_INFORMATION)
                terms[block] = TermWeights(Vocabulary(counts.vocabulary.hashes, None), weights)
        return terms

    def _default_block_weights(self, examples: Instances) -> BlockWeights:
        options, words = self._options, self._features.counts.rows
        if options.row.kind == "shingles":
            given = parse_shingle(options.shingle)
            return {str(given or choose_shingle([examples.texts], options.rules)): 1}
        if self.uses_labels:
            is_short = len(words.indices) <= _MAX_WORDS_OF_SHORT_TEXTS * words.size
            # Stop words would come back in through pairs and characters.
            is_short = is_short and not self._representation.stop_list.words
            weights = _BLOCK_WEIGHTS_OF_SHORT_TEXTS if is_short else _BLOCK_WEIGHTS_OF_LONG_TEXTS
            if not self._adapts_to_embeddings:
                return weights
            scale = (1 - _WEIGHT_OF_OWN_EMBEDDINGS) / (1 - weights[VECTORS])
            scaled = {block: round(scale * weight, 12) for block, weight in weights.items()}
            return scaled | {VECTORS: _WEIGHT_OF_OWN_EMBEDDINGS}
        if options.row.uses("mix"):
            mix = float(self._representation.mix)
            return {WORDS: mix, VECTORS: round(1 - mix, 12)}
        return {VECTORS if options.row.dense else WORDS: 1}


FeatureSpace = VectorSpace | TextSpace


def space_of(
    examples: Instances, options: Options, block_weights: BlockWeights | None = None
) -> FeatureSpace:
    """Build the feature space that the options ask for. `block_weights` are a saved model's."""
    has_texts, has_vectors = examples.texts is not None, examples.vectors is not None
    options.require_suitable_input(has_texts=has_texts, has_vectors=has_vectors)
    if has_texts and options.metric in (None, "cosine"):
        return TextSpace(examples, options, block_weights)
    return VectorSpace(examples, options)


def fit_space(
    space: FeatureSpace, classes: Array, settings: Hyperparameters
) -> tuple[Projector, FeatureRows]:
    """Fit a feature space under some settings. Returns its projector, and the examples' rows."""
    project, points = space.fit(classes, settings.block_weights)
    return project, shrunk_to_centroids(points, classes, settings.shrinkage)


def shrunk_to_centroids(points: FeatureRows, classes: Array, shrinkage: float) -> FeatureRows:
    """Move each example's dense vector towards its class's centroid, and keep its length.

    In a class of n it moves by the share `shrinkage / (shrinkage + n)`. A few examples show where
    their class lies, but what sets each apart is mostly chance. Those of class -1 stay.
    """
    dense, known = points.rows.dense, classes >= 0
    if not (shrinkage and dense.shape[1] and known.any()):
        return points
    sizes, sums = np.bincount(classes[known]), np.zeros((classes.max() + 1, dense.shape[1]))
    np.add.at(sums, classes[known], dense[known])
    own = sizes[classes[known], None]
    moved = own * dense[known] + shrinkage * sums[classes[known]] / own
    before, after = (np.linalg.norm(it, axis=1, keepdims=True) for it in (dense[known], moved))
    dense = dense.copy()
    dense[known] = moved * (before / np.maximum(after, 1e-30))
    return points._replace(rows=points.rows._replace(dense=dense))


def join(parts: Mapping[str, Rows], block_weights: BlockWeights) -> Rows:
    """Join the rows of named blocks into one weighted vector for each text."""
    return join_blocks(list(parts.values()), [block_weights[block] for block in parts])


class TermWeights(NamedTuple):
    """The terms of one block, and their weights."""

    vocabulary: Vocabulary
    weights: Array  # one for each column, and a last one for terms that no training text holds


@dataclass(frozen=True, eq=False)
class _TextProjector:
    """Turns new texts into rows over the columns of the training texts."""

    options: Options
    representation: Representation
    block_weights: BlockWeights
    terms: Mapping[str, TermWeights]
    model: FittedRepresentation | None

    def __call__(self, examples: Instances) -> FeatureRows:
        options = self.options
        features = self.representation.extract(*examples, threads=options.threads)
        parts, places, width = {}, [], 0
        blocks = _count_blocks(self.terms, examples, features, self.representation, options)
        for block, counts in blocks.items():
            vocabulary, weights = self.terms[block]
            columns = vocabulary.find(counts.vocabulary.hashes)
            parts[block] = _weigh_block(counts.rows, weights[columns], options)
            places.append(np.where(columns < 0, -1, columns + width))
            width += len(vocabulary.hashes)
        if self.model:
            parts[VECTORS] = self.model.transform_features(features, threads=options.threads)
        rows = join(parts, self.block_weights)
        if options.row.kind == "shingles":
            rows = with_unseen_members(rows, np.concatenate(places), width)
        elif places:
            rows = with_remainder(rows, np.concatenate(places), width, is_wanted=True)
        return FeatureRows(rows, features.counts if options.rerank else None)


def _as_given(examples: Instances) -> FeatureRows:
    return FeatureRows(as_precise_rows(examples.vectors, "X"))


def _count_blocks(
    blocks: Iterable[str],
    examples: Instances,
    features: Features,
    representation: Representation,
    options: Options,
) -> dict[str, Counts]:
    """Count the terms of each block but `vectors`, reusing the words in `features` if possible."""
    rules, stop_list = options.term_rules, representation.stop_list
    blocks = [block for block in blocks if block != VECTORS]
    counts = {WORDS: features.counts} if rules == representation.rules else {}
    if kinds := {block: _terms_of(block) for block in blocks if block not in counts}:
        found = count_each(examples.texts, list(kinds.values()), rules, options.threads)
        counts |= zip(kinds, found, strict=True)
    if WORDS in kinds and stop_list.words:
        counts[WORDS] = counts[WORDS].without(stop_list.hashes)
    return {block: counts[block] for block in blocks}


@cache
def _terms_of(block: str) -> Callable[[Tokens], Hashes]:
    """Return the function that hashes a block's terms."""
    shingle = parse_shingle(block)
    return shingle.hashes if shingle and block != WORDS else hash_words


def _weigh_block(counts: Rows, weights: Array, options: Options) -> Rows:
    if options.row.kind == "shingles":
        return counts._replace(values=np.ones_like(counts.values))
    rows = weigh_terms(counts, weights, options.row, options.threads)
    return heaviest_terms(rows) if options.row.terms == "supervised" else rows


def heaviest_terms(rows: Rows) -> Rows:
    """Keep each text's 200 heaviest terms, and any that tie with the last, at unit length."""
    if len(rows.indices) <= _MAX_TERMS or not (is_long := rows.sizes > _MAX_TERMS).any():
        return rows
    sizes, owners = rows.sizes, entry_owners(rows)
    # Positive floats sort like their bits, so one sort orders the weights within every row.
    keys = owners << 32 | rows.values.view(np.int32)
    cuts = np.zeros(rows.size, np.int64)
    cuts[is_long] = np.sort(keys)[rows.indptr[1:][is_long] - _MAX_TERMS]
    kept = np.flatnonzero(keys >= cuts.repeat(sizes))
    indptr = np.searchsorted(kept, rows.indptr)
    heavy = Rows.from_sparse(indptr, rows.indices[kept], rows.values[kept], rows.columns)
    unit = weigh(heavy, np.ones(rows.columns), sublinear=False, threads=1)
    # Short texts keep their values, or their last bits would depend on the rest of the batch.
    return heavy._replace(values=np.where(is_long[owners[kept]], unit.values, heavy.values))


def class_information(counts: Rows, classes: Array) -> Array:
    """Return how much each term says about the class, as a share of the classes' entropy.

    It is the Kullback-Leibler divergence of the classes of the texts that hold the term from those
    of all terms. Texts of class -1 are left out.
    """
    count = int(classes.max()) + 1
    owners = np.repeat(classes, np.diff(counts.indptr))
    keys = (counts.indices * np.int64(count) + owners)[owners >= 0]
    cells, counts_in_class = np.unique(keys, return_counts=True)
    terms, cell_classes = np.divmod(cells, max(count, 1))
    totals = np.bincount(cell_classes, counts_in_class)
    if np.count_nonzero(totals) < 2:
        return np.zeros(counts.columns)
    prior = totals / totals.sum()
    entropy = -(prior[prior > 0] * np.log(prior[prior > 0])).sum()

    def by_term(values: Array) -> Array:
        return np.bincount(terms, values, counts.columns)

    expected, texts = prior[cell_classes], by_term(counts_in_class) + _PRIOR_TEXTS
    posterior = (counts_in_class + _PRIOR_TEXTS * expected) / texts[terms]
    divergence = by_term(posterior * np.log(posterior / expected))
    # In each class that never holds the term, its posterior is this same fraction of the prior.
    unseen = _PRIOR_TEXTS / texts
    divergence += (1 - by_term(expected)) * unseen * np.log(unseen)
    return np.asarray(np.maximum(divergence, 0) / entropy)


support_old_pickles(__name__)
