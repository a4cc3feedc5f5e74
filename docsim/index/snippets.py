"""The passage of a hit that matches its query best, to show in place of the text's first line."""

import re
from dataclasses import dataclass

import numpy as np

from docsim.core.arrays import Array, strings_from_list
from docsim.text.rules import TextRules
from docsim.text.spans import locate_tokens
from docsim.text.tokens import tokenize
from docsim.vectors.batches import TermFrequencies
from docsim.vectors.counts import Vocabulary, count_words
from docsim.vectors.language import DEFAULT_STEM, hash_stems
from docsim.vectors.representation import FittedRepresentation
from docsim.vectors.weights import bm25_frequency_weights, make_unit
from docsim.vectors.words import WordVectors

_MAX_QUERY_WORDS = 32  # of a longer query, only the rarest count
_SENTENCE_END = re.compile(r"[.!?:] |[。\uff01\uff1f]")


@dataclass(frozen=True, eq=False)
class Snippets:
    """Finds the stretch of a text that covers most of a query's words, rare ones counting more.

    A word is covered by one with the same stem, and in part by one with a similar vector.
    """

    rules: TextRules
    language: str = DEFAULT_STEM
    stop_hashes: Array | None = None
    terms: TermFrequencies | None = None
    table: WordVectors | None = None

    @staticmethod
    def of(rules: TextRules, model: FittedRepresentation | None) -> "Snippets":
        """Take what an index knows about words from its model, if it has one."""
        if model is None:
            return Snippets(rules)
        chosen = model.representation
        return Snippets(
            rules,
            chosen.stem or DEFAULT_STEM,
            chosen.stop_list.hashes,
            TermFrequencies(model.hashes, model.frequencies, model.documents, 0),
            chosen.word_vectors if chosen.averages_words else None,
        )

    def best(self, query: str, text: str, width: int) -> str:
        """Return at most `width` characters of a text, on one line, with `…` where it is cut."""
        text = " ".join(text.split())
        if len(text) > width and (span := self._best_span(query, text, width - 2)):
            start = _opening(text, *span, width - 2)
            text = "…" + text[start:] if start else text
        return text if len(text) <= width else text[: width - 1] + "…"

    def _best_span(self, query: str, text: str, width: int) -> tuple[int, int] | None:
        """Return where the matches of the best window start and end, or None if nothing matches."""
        hashes, starts, ends, _ = locate_tokens([text], self.rules)
        _, firsts, kinds = np.unique(hashes, return_index=True, return_inverse=True)
        words = tokenize(strings_from_list([text]), self.rules).words(0)
        gains = self._gains(query, [words[first] for first in firsts.tolist()])
        if not len(tokens := np.flatnonzero(np.asarray(gains.any(axis=1))[kinds])):
            return None
        starts, ends, order = starts[tokens], ends[tokens], np.arange(len(tokens))
        stops = np.maximum(np.searchsorted(ends, starts + width, "right"), order + 1)
        gains = gains[kinds[np.append(tokens, 0)]]  # `reduceat` needs a row beyond the last stop
        covered = np.maximum.reduceat(gains, np.column_stack([order, stops]).ravel())[::2]
        first = int(covered.sum(axis=1).argmax())
        needed = first + gains[first : stops[first]].argmax(axis=0)[covered[first] > 0]
        return int(starts[needed.min()]), int(ends[needed.max()])

    def _gains(self, query: str, words: list[str]) -> Array:
        """Return what each word adds for each word of the query, in shape (words, query words)."""
        counts = count_words(
            strings_from_list([query]), self.rules, stop_hashes=self.stop_hashes, threads=1
        )
        hashes, spellings = counts.vocabulary
        assert spellings is not None
        weights = np.ones(len(hashes))
        if self.terms:
            columns = Vocabulary(self.terms.hashes, None).find(hashes)
            frequencies = np.zeros(len(hashes))
            frequencies[columns >= 0] = self.terms.frequencies[columns[columns >= 0]]
            weights = bm25_frequency_weights(frequencies, self.terms.documents)
        rarest = np.argsort(-weights, kind="stable")[:_MAX_QUERY_WORDS].tolist()
        asked = [spellings[column].as_py() for column in rarest]
        matches = hash_stems(words, self.language)[:, None] == hash_stems(asked, self.language)
        if self.table is not None and matches.size:
            from docsim.lsh.projection import Directions
            from docsim.wmd.soft import soft_match

            theirs, ours = (make_unit(self.table.lookup(it)[0]) for it in (words, asked))
            matches = np.maximum(matches, soft_match(Directions(ours).project(theirs)))
        return np.asarray(matches * weights[rarest], np.float32)


def _opening(text: str, start: int, end: int, width: int) -> int:
    """Return where to open a window that must show `text[start:end]`: at a sentence if possible."""
    earliest = min(max(end - width, 0), start)
    if earliest == 0:
        return 0
    if sentences := list(_SENTENCE_END.finditer(text, max(earliest - 2, 0), start)):
        return max(sentences[-1].end(), earliest)
    middle = max(min((earliest + start) // 2, len(text) - width), earliest)
    return text.find(" ", middle - 1, start) + 1 or start
