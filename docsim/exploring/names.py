"""Naming topics by the words and phrases that are frequent in them and rare elsewhere.

A name is cut from the texts themselves, so it keeps their spelling. It starts from a seed: a word
or, in a script without spaces, a run of characters. The seed then grows into a phrase for as long
as most of its occurrences go on alike. That needs no dictionary, and so works in any language.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import takewhile
from operator import eq

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.errors import printable
from docsim.exploring.algebra import sparse_part, sums_by_label
from docsim.text.hashes import Hashes
from docsim.text.rules import TextRules
from docsim.text.spans import locate_tokens
from docsim.text.tokens import is_written_without_spaces
from docsim.vectors.counts import count_hashes
from docsim.vectors.language import load_stop_words

_TERMS, _NAME_WIDTH, _TERM_WIDTH = 4, 48, 28
_SAMPLED, _FEWEST_PER_TOPIC, _CHARACTERS = 12_000, 20, 1200
_SEEDS_TRIED = 100
_LONGEST_RUN = 4  # characters in a seed
_MOST = 0.6  # the share of occurrences that must go on alike
_SHARED_START = 4  # letters that make two words forms of one, if they are most of the shorter
_JOINERS = [ord(it) for it in " -'’"]
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_WORDLIKE = re.compile(r"(?=.*[^\W\d_]).{2}", re.DOTALL)


def sample_for_names(finer: Array, seed: int) -> tuple[Array, Array]:
    """Return some rows of each topic but -1, and how many rows each of them stands for."""
    order = np.random.default_rng(seed).permutation(np.flatnonzero(finer >= 0))
    order = order[np.argsort(finer[order], kind="stable")]
    topics, sizes = finer[order], np.bincount(finer[order])
    quotas = np.maximum(sizes * _SAMPLED // len(order), _FEWEST_PER_TOPIC).clip(max=sizes)
    is_taken = np.arange(len(order)) - offsets_from_sizes(sizes)[topics] < quotas[topics]
    return order[is_taken], sizes[topics[is_taken]] / quotas[topics[is_taken]]


class TopicNamer:
    """The tokens of a sample of texts, from which the topics of any level can be named."""

    def __init__(
        self, texts: pa.Array, weights: Array, rules: TextRules, stop_hashes: Array
    ) -> None:
        starts = pc.utf8_slice_codeunits(texts, 0, _CHARACTERS).to_pylist()
        self._text, self._weights = "".join(starts), weights
        self._hashes, self._starts, self._ends, offsets = locate_tokens(starts, rules)
        self._owners = np.repeat(np.arange(len(starts)), np.diff(offsets))
        shifts = offsets_from_sizes(np.array(list(map(len, starts))))[self._owners]
        self._starts, self._ends = self._starts + shifts, self._ends + shifts
        codes = np.frombuffer(self._text.encode("utf-32-le"), np.uint32)
        gaps = self._starts[1:] - self._ends[:-1]
        is_joined = (gaps == 0) | (
            (gaps == 1) & np.isin(codes[self._ends[:-1] - 1 + (gaps > 0)], _JOINERS)
        )
        # Whether each token runs on into the next, without punctuation. The last does not.
        self._runs_on = np.append(is_joined & (np.diff(self._owners) == 0), False)
        stop_hashes = np.append(stop_hashes, load_stop_words("english", rules).hashes)
        is_unspaced = is_written_without_spaces(codes[self._starts])
        is_letter = (
            (self._ends - self._starts == 1) & (codes[self._starts] > ord("9")) & ~is_unspaced
        )
        self._is_stop = np.isin(self._hashes, stop_hashes) | is_letter
        self._find_seeds(is_unspaced, np.append(gaps == 0, False))

    def _find_seeds(self, is_unspaced: Array, touches_next: Array) -> None:
        """List each seed's occurrences, and the texts that hold it."""
        words = np.flatnonzero(~is_unspaced & ~self._is_stop)
        seeds = [(words, self._hashes[words], np.ones(len(words), np.int64))]
        runs = np.flatnonzero(is_unspaced)
        keys = self._hashes[runs]
        for length in range(2, _LONGEST_RUN + 1):
            last = runs + length - 2
            goes_on = touches_next[last] & self._runs_on[last]
            goes_on[goes_on] = is_unspaced[last[goes_on] + 1]
            runs = runs[goes_on]
            keys = keys[goes_on] * _MIXER + self._hashes[runs + length - 1]
            seeds.append((runs, keys, np.full(len(runs), length)))
        tokens, keys, lengths = map(np.concatenate, zip(*seeds, strict=True))
        by_token, by_key = np.argsort(tokens, kind="stable"), np.argsort(keys)
        offsets = np.searchsorted(self._owners[tokens[by_token]], np.arange(len(self._weights) + 1))
        counts = count_hashes(Hashes(keys[by_token], offsets))
        holders = self._weights.astype(np.float32).repeat(np.diff(counts.rows.indptr))
        self._holders = sparse_part(counts.rows._replace(values=holders))
        self._is_repeated = counts.document_frequencies() > 1
        self._bounds = np.append(np.searchsorted(keys[by_key], counts.vocabulary.hashes), len(keys))
        self._tokens, self._lengths = tokens[by_key], lengths[by_key]

    def names(self, topic: Array, count: int) -> list[str]:
        """Return a distinct name for each topic, given the topic of each text."""
        sizes = np.bincount(topic, self._weights, count)
        held, everywhere = sums_by_label(topic, count, self._holders), self._holders.sum(axis=0)
        names: list[str] = []
        seen: Counter[str] = Counter()
        for number, size in enumerate(sizes.tolist()):
            entries = slice(held.indptr[number], held.indptr[number + 1])
            seeds, inside = held.indices[entries], held.data[entries].astype(float)
            outside = (everywhere[seeds] - inside).clip(0) + self._weights.mean()
            lift = inside / size / (outside / max(sizes.sum() - size, 1)) if count > 1 else np.e
            scores = inside * np.log1p(lift) * np.log1p(sizes.sum() / everywhere[seeds])
            order = np.lexsort([seeds, -scores.round(4), ~self._is_repeated[seeds]])
            name = self._name(self._terms(seeds[order[:_SEEDS_TRIED]], topic == number))
            name = name or f"topic {number}"
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        return names

    @staticmethod
    def _name(terms: Iterator[str]) -> str:
        chosen: list[str] = []
        for term in terms:
            if len(", ".join([*chosen, term])) > _NAME_WIDTH:
                break
            if not any(_are_alike(term, other) for other in chosen):
                chosen.append(term)
            if len(chosen) == _TERMS:
                break
        return ", ".join(chosen)

    def _terms(self, seeds: Array, is_inside: Array) -> Iterator[str]:
        """Yield the phrase that each seed grows into, unless earlier phrases mostly cover it."""
        covered = np.empty(0, np.int64)
        for seed in seeds.tolist():
            firsts = self._tokens[self._bounds[seed] : self._bounds[seed + 1]]
            firsts = np.sort(firsts[is_inside[self._owners[firsts]]])
            spans = firsts[:, None] + np.arange(self._lengths[self._bounds[seed]])
            if np.isin(spans, covered).any(axis=1).mean() > 1 - _MOST:
                continue
            if not _WORDLIKE.match(self._spelling(spans[:1])) or self._width(spans) > _TERM_WIDTH:
                continue
            spans = self._grown(spans)
            covered = np.append(covered, spans)
            yield self._spelling(spans)

    def _grown(self, spans: Array) -> Array:
        """Extend a seed's occurrences, a row of tokens each, while most of them go on alike."""
        needed, best = _MOST * len(spans), spans
        for step in (1, -1):
            spans = best
            while True:
                edge = spans[:, -1] if step > 0 else spans[:, 0] - 1
                spans = spans[self._runs_on[edge]]
                added = spans[:, -1] + 1 if step > 0 else spans[:, 0] - 1
                found, counts = np.unique(self._hashes[added], return_counts=True)
                if counts.max(initial=0) < needed:
                    break
                is_alike = self._hashes[added] == found[counts.argmax()]
                added = added[is_alike]
                spans = np.column_stack([spans[is_alike], added][::step])
                if len(set(self._owners[added].tolist())) < 2 or self._width(spans) > _TERM_WIDTH:
                    break
                best = best if self._is_stop[added[0]] else spans
        return best

    def _width(self, spans: Array) -> int:
        return int(self._ends[spans[0, -1]] - self._starts[spans[0, 0]])

    def _spelling(self, spans: Array) -> str:
        """Return the commonest way in which the texts write a term."""
        bounds = zip(self._starts[spans[:50, 0]], self._ends[spans[:50, -1]], strict=True)
        return printable(
            Counter(self._text[start:end] for start, end in bounds).most_common(1)[0][0]
        )


def _are_alike(term: str, other: str) -> bool:
    """Return whether one term repeats another, or is another form of the same word."""
    shorter, longer = sorted([term.casefold(), other.casefold()], key=len)
    shared = len(list(takewhile(bool, map(eq, shorter, longer))))
    is_inflected = shared == len(shorter) >= max(3, len(longer) - 2)
    return (
        shorter in longer.split()
        or is_inflected
        or shared >= max(_SHARED_START, 0.7 * len(shorter))
    )
