"""Word Mover's Distance between texts: of pairs, to the nearest, and word by word."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight
from docsim.core.monitor import Advance, stage, warn
from docsim.core.resources import ordered_map, thread_count
from docsim.errors import require_choice
from docsim.methods import WORD_WEIGHTS
from docsim.old_pickles import support_old_pickles
from docsim.text.rules import STANDARD, TextRules
from docsim.vectors.counts import Counts, Vocabulary, count_words
from docsim.vectors.files import load_word_vectors
from docsim.vectors.language import StopWordsOption, load_stop_words
from docsim.vectors.weights import inverse_frequencies
from docsim.wmd.bags import UNIT_TOTAL, Bags
from docsim.wmd.pairs import SOLVER_LIMIT, Flow, find_flow, solve_pairs
from docsim.wmd.search import RelaxedBounds, Searcher, group_queries
from docsim.wmd.simplex import GAVE_UP, NO_LIMIT

_STAGE = "Moving words"
_CELLS_PER_TASK = 1 << 20
_QUERIES_PER_TASK = 16
_FARTHEST = 3.0  # unit vectors are at most 2 apart


class NearestTexts(NamedTuple):
    """The texts nearest to each query: nearest first, and on a tie the lower row first.

    Places that WMD cannot fill come last, with the distance NaN. They hold the candidates that
    could not be measured, in their given order, and then the row -1.
    """

    rows: Array  # int64
    distances: Array  # float64


@dataclass(kw_only=True, eq=False)
class WordMover:
    """The settings of Word Mover's Distance.

    `load_word_vectors` and `load_stop_words` tell what `vectors` and `stop_words` may be.
    """

    vectors: Any = None
    stop_words: StopWordsOption = None
    word_weights: str = WORD_WEIGHTS[0]
    rules: TextRules = STANDARD

    def __post_init__(self) -> None:
        require_choice("word_weights", self.word_weights, WORD_WEIGHTS)
        # Files are read at once, so that a fault shows early and no copy reads them again.
        self.stop_list = load_stop_words(self.stop_words, self.rules)
        self.stop_words = self.stop_list.words
        self.vectors = load_word_vectors(self.vectors, self.rules)

    def count(self, texts: pa.Array | Counts, *, threads: int | None = None) -> Counts:
        """Count the words of a `large_string` array, or take counts, and drop the stop words."""
        is_text = isinstance(texts, pa.Array)
        counts = count_words(texts, self.rules, threads=threads) if is_text else texts
        return counts.without(self.stop_list.hashes) if self.stop_list.words else counts

    def has_known_word(self, counts: Counts) -> Array:
        """Return, for each text, whether any of its words has a vector."""
        _, is_known = self.vectors.lookup(counts.vocabulary.words)
        return np.diff(counts.keep_columns(is_known).rows.indptr) > 0

    def prepare(self, texts: pa.Array, *, threads: int | None = None) -> "WmdCorpus":
        return WmdCorpus(self, count_words(texts, self.rules, threads=threads))


class WmdCorpus:
    """A corpus to measure by WMD. Word vectors are looked up on first use; threads may share it.

    `idf` gives the weight of each word of a vocabulary. By default it is these texts' own IDF.
    """

    def __init__(
        self, mover: WordMover, counts: Counts, idf: Callable[[Vocabulary], Array] | None = None
    ) -> None:
        self._mover, self._counts, self._idf = mover, mover.count(counts), idf
        self._lock = threading.Lock()
        self._all_bags: Bags | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return WmdCorpus, (self._mover, self._counts, self._idf)

    def __len__(self) -> int:
        return self._counts.rows.size

    @property
    def counts(self) -> Counts:
        """The texts' word counts, without stop words."""
        return self._counts

    def distances(
        self, left: Array, right: Array, limit: float | None = None, *, threads: int | None = None
    ) -> Array:
        """Return each pair's distance: infinite if over `limit`, and NaN if not measurable."""
        left, right = np.asarray(left, np.int64), np.asarray(right, np.int64)
        distances = np.full(len(left), np.nan)
        if not len(left):
            return distances
        bags = self._bags()
        pairs = np.flatnonzero(bags.is_measurable[left] & bags.is_measurable[right])
        left, right = left[pairs], right[pairs]
        # Slightly over the limit, so that the comparison of floats below decides.
        cap = NO_LIMIT if limit is None else int(min(limit + 1e-9, _FARTHEST) * UNIT_TOTAL)
        cells = offsets_from_sizes((bags.sizes[left] + 8) * (bags.sizes[right] + 8))
        tasks = slices_by_weight(cells, _CELLS_PER_TASK)
        totals = np.empty(len(pairs), np.int64)

        def work(task: slice) -> None:
            totals[task] = solve_pairs(bags, left[task], right[task], cap)[0]

        with stage(_STAGE, len(pairs)) as advance:
            _run(work, tasks, threads, advance)
        _report_failures(np.count_nonzero(totals == GAVE_UP))
        distances[pairs] = np.where(totals == GAVE_UP, np.nan, totals / UNIT_TOTAL)
        if limit is not None:
            distances[distances > limit] = np.inf
        return distances

    def nearest(
        self,
        queries: pa.Array | Counts,
        k: int,
        candidates: Array | None = None,
        *,
        among: Array | None = None,
        threads: int | None = None,
    ) -> NearestTexts:
        """Return the `k` texts nearest to each query, among all or its row of `candidates`.

        A row of candidates holds distinct rows of the collection, and -1 as padding. Without
        candidates, `among` restricts all queries to the same rows.
        """
        asked = self._weigh(self._mover.count(queries, threads=threads))
        asked.report("queries")
        if candidates is None:
            bags = self._bags()
            if among is not None:
                is_allowed = np.bincount(among, minlength=len(self)) > 0
                bags = bags._replace(is_measurable=bags.is_measurable & is_allowed)
            return _nearest(bags, asked, k, None, threads)
        candidates = np.asarray(candidates, np.int64)
        rows = np.unique(candidates[candidates >= 0])
        bags = self._weigh(self._counts.take(rows))
        bags.report("candidates")
        places = np.where(candidates >= 0, np.searchsorted(rows, candidates), -1)
        hits = _nearest(bags, asked, k, places, threads)
        return hits._replace(rows=np.append(rows, -1)[hits.rows])

    def report(self) -> None:
        """Warn, once, of the words and texts that cannot be measured."""
        self._bags()

    def flow(self, source: int, target: int) -> Flow:
        """Return the cheapest flow of words from the text of one row to that of another."""
        return find_flow(self._weigh(self._counts.take(np.array([source, target]))))

    def _bags(self) -> Bags:
        with self._lock:
            if self._all_bags is None:
                self._all_bags = self._weigh(self._counts)
                self._all_bags.report("documents")
            return self._all_bags

    @cached_property
    def _frequencies(self) -> Array:
        """The document frequency of each word, followed by a zero for any other word."""
        return np.append(self._counts.document_frequencies(), 0)

    def _weigh(self, counts: Counts) -> Bags:
        if self._mover.word_weights == "count":
            weights = np.ones(counts.rows.columns)
        elif self._idf is not None:
            weights = np.asarray(self._idf(counts.vocabulary), np.float64)
        else:
            columns = self._counts.vocabulary.find(counts.vocabulary.hashes)
            weights = inverse_frequencies(self._frequencies[columns], len(self))
        return Bags.of(counts, self._mover.vectors, weights)


def _nearest(
    texts: Bags, queries: Bags, k: int, candidates: Array | None, threads: int | None
) -> NearestTexts:
    count = len(queries.sizes)
    hits = NearestTexts(np.full((count, k), -1, np.int64), np.full((count, k), np.nan))
    shared = texts.vocabulary.find(queries.vocabulary.hashes)
    measurable, failures = np.flatnonzero(texts.is_measurable), np.zeros(count, np.int64)

    def work(relaxed: RelaxedBounds | None, task: slice) -> None:
        searcher = Searcher(texts, queries, shared)
        for query in range(task.start, task.stop):
            given = measurable if candidates is None else candidates[query][candidates[query] >= 0]
            usable = given if candidates is None else given[texts.is_measurable[given]]
            rows = given[:0]
            if k and len(usable) and queries.is_measurable[query]:
                rough = relaxed.bounds(query, usable) if relaxed else None
                rows, totals, failures[query] = searcher.nearest(query, usable, k, rough)
                hits.distances[query, : len(rows)] = totals / UNIT_TOTAL
            if candidates is not None and len(rows) < k:
                rows = np.concatenate([rows, given[~np.isin(given, rows)]])[:k]
            hits.rows[query, : len(rows)] = rows

    with stage(_STAGE, count) as advance:
        for group in group_queries(texts, queries) if candidates is None else [slice(0, count)]:
            relaxed = None
            if candidates is None:
                relaxed = RelaxedBounds(texts, queries, shared, group, threads)
            size = min(_QUERIES_PER_TASK, 1 + count // (8 * thread_count(threads)))
            starts = range(group.start, group.stop, size)
            tasks = [slice(start, min(start + size, group.stop)) for start in starts]
            _run(partial(work, relaxed), tasks, threads, advance)
            del relaxed  # before the next one is made
    _report_failures(failures.sum())
    return hits


def _run(
    work: Callable[[slice], None], tasks: list[slice], threads: int | None, advance: Advance
) -> None:
    results = ordered_map(work, tasks, threads if len(tasks) > 1 else 1)
    for _, task in zip(results, tasks, strict=True):
        advance(task.stop - task.start)


def _report_failures(count: Any) -> None:
    if count:
        warn(f"No WMD for {count:,} of the pairs of texts: {SOLVER_LIMIT}.")


support_old_pickles(__name__)
