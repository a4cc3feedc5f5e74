"""The rules that depend on a language: stop words, and Snowball stemming."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import Stemmer

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, strings_from_list
from docsim.core.resources import ordered_map
from docsim.errors import DataError, UsageError, require_choice
from docsim.text.hashes import Hashes, hash_spans, hash_words
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import tokenize
from docsim.vectors.counts import Counts, count_hashes

# Grammatical words only. Negations stay, since they change what a short text means; so does the
# `t` that the tokeniser leaves of "n't".
_ENGLISH = {
    "determiners": "a an the this that these those each every either both some any such all other",
    "pronouns": "i me my mine myself we us our ours ourselves you your yours yourself yourselves "
    "he him his himself she her hers herself it its itself they them their theirs themselves",
    "question words": "who whom whose which what when where why how",
    "auxiliaries": "be am is are was were been being have has had having do does did doing "
    "will would shall should can could may might must",
    "contractions": "s m re ve ll d don doesn didn isn aren wasn weren hasn haven hadn "
    "wouldn shouldn couldn",
    "prepositions": "of to in on at by for from with about as into onto upon over under between "
    "among through during within via per",
    "conjunctions": "and or but so if then than because while although though whether",
    "adverbs": "there here also just very too quite rather thus however",
}

DEFAULT_STEM, NO_STEM = "english", "none"
STEMMER_VERSION: str = Stemmer.version()

_ENTRIES_PER_TASK = 1 << 18

StopWordsOption = str | os.PathLike[str] | Iterable[str] | None


class StopWords(NamedTuple):
    """A list of stop words: their tokens in alphabetical order, and their hashes."""

    words: list[str]
    hashes: Array


def load_stop_words(option: StopWordsOption, rules: TextRules = STANDARD) -> StopWords:
    """Load the stop words of `english`, `none`, a file of words or a list of words.

    Where case counts, a word in lower case also stands for `Word` and `WORD`.
    """
    if option is None or isinstance(option, str | os.PathLike):
        entries = _named_list(option)
    else:
        entries = list(option) if isinstance(option, Iterable) else [option]
        if not all(isinstance(entry, str) for entry in entries):
            raise UsageError(
                "`--stop-words` must be english, none, a file or a list of words; "
                f"got {option!r:.60}."
            )
    if not entries:
        return StopWords([], np.empty(0, np.uint64))
    if rules.is_strict:
        lower = [word for entry in entries for word in entry.split() if word.islower()]
        entries = [*entries, *map(str.capitalize, lower), *map(str.upper, lower)]
    tokens = tokenize(strings_from_list([" ".join(entries)]), rules)
    return StopWords(sorted(set(tokens.words(0))), np.unique(hash_words(tokens).values))


def _named_list(name: str | os.PathLike[str] | None) -> list[str]:
    if name is None or name == "none":
        return []
    if name == "english":
        return list(_ENGLISH.values())
    path = Path(name).expanduser()
    if not path.is_file():
        raise UsageError(
            f"`--stop-words` must be english, none or a file of words; there is no file {name}."
        )
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError as error:
        raise DataError(f"{name} is not UTF-8 ({error.reason}). Save it as UTF-8.") from None
    return [line for line in lines if not line.lstrip().startswith("#")]


def require_language(stem: object) -> None:
    require_choice("stem", stem, [*Stemmer.algorithms(), NO_STEM])


def hash_stems(words: list[str], language: str) -> Array:
    """Return the uint64 hash of each word's stem, so `refund` and `refunded` are one term."""
    if language != NO_STEM:
        stems = Stemmer.Stemmer(language, maxCacheSize=0).stemWords(words)
        # A few stemmers take a whole word for a suffix.
        words = [stem or word for stem, word in zip(stems, words, strict=True)]
    encoded = [word.encode() for word in words]
    data = np.frombuffer(bytearray().join([*encoded, bytes(8)]), np.uint8)
    offsets = offsets_from_sizes(np.array(list(map(len, encoded)), np.int64))
    return hash_spans(data, offsets)[:, 0].copy()


def count_stems(counts: Counts, language: str, threads: int | None = None) -> Counts:
    """Add up word counts by stem. Only the vocabulary is stemmed."""
    rows, words = counts.rows, counts.vocabulary.words
    assert words is not None
    hashes = hash_stems(words.to_pylist(), language)

    def count(batch: slice) -> Counts:
        some = rows.take(batch)
        repeats = some.values.astype(np.int64)
        terms = hashes[some.indices].repeat(repeats)
        return count_hashes(Hashes(terms, offsets_from_sizes(repeats)[some.indptr]))

    batches = slices_by_weight(rows.indptr, _ENTRIES_PER_TASK) or [slice(0, 0)]
    return Counts.concatenate(list(ordered_map(count, batches, threads)))
