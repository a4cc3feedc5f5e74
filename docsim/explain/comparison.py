"""`docsim.compare`: two texts by every measure, with the reasons."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows, strings_from_list
from docsim.core.monitor import warn
from docsim.duplicates.candidates import is_blank
from docsim.errors import DataError, UsageError, option_named, require_choice
from docsim.execution.context import RunContext, index_named
from docsim.explain.passages import Passage, find_passages
from docsim.index.contents import Contents
from docsim.io import array_from_values, writes_skipped
from docsim.io.formats.documents import read_document
from docsim.io.options import Settings
from docsim.io.storage.files import File
from docsim.methods import METHODS, WORD_WEIGHTS, MethodSpec, method_names
from docsim.options import (
    MIX,
    Columns,
    CompareMethod,
    Data,
    EncoderSource,
    FilePath,
    Normalization,
    OnError,
    Reading,
    RunOptions,
    Size,
    StopWords,
    VectorSource,
    WordWeighting,
)
from docsim.results import Result
from docsim.text.hashes import Shingle, choose_shingle, fingerprint, parse_shingle
from docsim.text.rules import TextRules
from docsim.text.tokens import tokenize
from docsim.vectors.counts import Vocabulary
from docsim.vectors.embeddings import as_encoder, encode
from docsim.vectors.files import load_word_vectors
from docsim.vectors.language import load_stop_words
from docsim.vectors.representation import Features, Representation
from docsim.vectors.words import NO_DEFAULT_VECTORS, has_default_vectors
from docsim.wmd.mover import WmdCorpus, WordMover
from docsim.wmd.pairs import Flow, Move

_OVERLAPS = ("jaccard", "a_in_b", "b_in_a")
_COSINES = [name for name in method_names("compare") if METHODS[name].kind == "vectors"]
_MEASURES = (*_OVERLAPS, *_COSINES, "wmd")


class SharedTerm(NamedTuple):
    """A word of both texts, and what it adds to their `tfidf` and `bow` cosines."""

    term: str
    tfidf: float
    bow: float


@dataclass(frozen=True, kw_only=True)
class Comparison(Result):
    """The result of `compare`: the similarity of two texts by each measure, and what they share.

    A measure that cannot be computed for them is None, and `notes` says why.

    Attributes:
        a, b: the texts.
        shingle: what `jaccard`, `a_in_b` and `b_in_a` count.
        jaccard: the share of all shingles that both texts have, as `dedupe` reports it.
        a_in_b, b_in_a: the share of one text's shingles that the other has.
        bow, tfidf, embedding, hybrid: the cosine under each method.
        wmd: Word Mover's Distance, from 0 for the same words to at most 2.
        learned: with `method="learned"`, the model's probability that they are one document.
        reasons_for, reasons_against: the model's evidence for and against that, strongest first.
        passages_a, passages_b: each text as `(start, end, shared)` spans of its characters.
        terms: `(term, tfidf, bow)` for each shared word: what it adds to those cosines, most first.
        moves: `(source, target, weight, distance)` for each word's move under WMD, costliest first.
        notes: what the figures are relative to, and what was left out.
    """

    a: str = field(repr=False)
    b: str = field(repr=False)
    shingle: str
    jaccard: float
    a_in_b: float
    b_in_a: float
    bow: float | None
    tfidf: float | None
    embedding: float | None
    hybrid: float | None
    wmd: float | None
    passages_a: list[Passage] = field(repr=False)
    passages_b: list[Passage] = field(repr=False)
    moves: list[Move] = field(repr=False)
    notes: list[str] = field(repr=False)
    learned: float | None = None
    reasons_for: Sequence[str] = field(default=(), repr=False)
    reasons_against: Sequence[str] = field(default=(), repr=False)
    terms: Sequence[SharedTerm] = field(default=(), repr=False)

    @property
    def summary(self) -> dict[str, Any]:
        """Everything but the texts, as `docsim compare --json` prints it."""
        lists = {
            name: [item._asdict() for item in getattr(self, name)]
            for name in ("passages_a", "passages_b", "terms", "moves")
        }
        reasons = {name: list(getattr(self, name)) for name in ("reasons_for", "reasons_against")}
        figures = {name: getattr(self, name) for name in ("shingle", *self._measures, "notes")}
        return figures | lists | ({} if self.learned is None else reasons)

    @property
    def _measures(self) -> tuple[str, ...]:
        return _MEASURES if self.learned is None else (*_MEASURES, "learned")

    def to_arrow(self) -> pa.Table:
        """Return one row a measure: `measure, value`."""
        values = [getattr(self, name) for name in self._measures]
        columns = [array_from_values(self._measures), array_from_values(values)]
        return pa.Table.from_arrays(columns, ["measure", "value"])


class _UnsetNumber(float):
    """The default of a keyword. An index may replace it, since the user did not choose it."""


_UNSET_MIX = _UnsetNumber(MIX)


@writes_skipped
def compare(
    a: str | PathLike[str],
    b: str | PathLike[str],
    *,
    method: CompareMethod | None = None,
    shingle: str = "auto",
    corpus: Data | None = None,
    normalize: Normalization | None = None,
    encoder: EncoderSource | None = None,
    vectors: VectorSource | None = None,
    stop_words: StopWords | None = None,
    mix: float = _UNSET_MIX,
    word_weights: WordWeighting = "count",
    text: Columns | None = None,
    id: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
) -> Comparison:
    """Compare two texts by every measure, and find what they share.

    The options of reading, from `text` to `max_record_size`, are as for `dedupe` and apply to
    `corpus`. `encoding` and `max_record_size` also apply to the files `a` and `b`.

    Args:
        a, b: a string is the text itself; a `Path` is a file that holds one text.
        method: `learned` adds that model's verdict. All other measures are always given.
        shingle: `word:N`, `char:N`, or `auto` for `char:5` on short texts and else `word:5`.
        corpus: the documents that the two belong among, as `dedupe` takes them. They settle
            `shingle="auto"`, the weights of words and the centre of word vectors, so that the
            figures are those of a `dedupe` of the corpus. Without one, the two texts settle the
            first two, and nothing is centred. An `Index`, or its path, also brings its settings
            as the defaults.
        word_weights: what a word weighs in Word Mover's Distance: `count` or `tfidf`.
        normalize, encoder, vectors, stop_words, mix, threads: as for `dedupe`.

    The options of reading are as for `dedupe` too.

    >>> found = compare("a b c d", "A, b, c!", shingle="word:1")
    >>> found.jaccard, found.a_in_b, found.b_in_a
    (0.75, 0.75, 1.0)
    """
    options = RunOptions.of(locals() | {"mix": None if mix is _UNSET_MIX else mix})
    require_choice("method", method or "hybrid", method_names("compare"))
    refusal = "`--corpus` takes files, or one index. Leave out the others."
    if index := index_named(corpus, threads, refusal=refusal):
        options = _with_defaults(options, index)
    # All measures are given, so the options are checked as for hybrid, which takes the most.
    asked = vars(options) | {"method": "hybrid", "shingle": None}
    spec = MethodSpec.of("compare", asked | {"default_rules": index and index.collection.rules})
    encoder, vectors, stop_words = spec.encoder, spec.vectors, spec.stop_words
    reading, rules = options.reading, spec.rules
    if corpus is None or index:
        _refuse_table_options(reading)
    chosen, settings = parse_shingle(options.shingle), Settings.of(reading)
    pair = strings_from_list([_text_of("a", a, settings), _text_of("b", b, settings)])
    require_choice("word_weights", word_weights, WORD_WEIGHTS)
    encoder, stop_words = as_encoder(encoder), load_stop_words(stop_words, rules).words
    has_vectors = vectors is not None or has_default_vectors()
    table = load_word_vectors(vectors, rules) if has_vectors else None
    spec = replace(spec, vectors=table, stop_words=stop_words, encoder=encoder)
    representations = [
        Representation(
            method=name, center=corpus is not None, rules=rules, **spec.options_for(METHODS[name])
        )
        for name in _COSINES
        if has_vectors or encoder is not None or not METHODS[name].dense
    ]
    if corpus is None:
        texts, rows = pair, np.arange(2)
        notes = ["Word weights come from these two texts alone, and vectors are not centred."]
    else:
        texts, rows = _add_to_corpus(index.collection.texts if index else _read(options), pair)
        notes = [f"Word weights and the centre of vectors come from {len(texts):,} documents."]

    features = _features(representations[0], texts, index, threads)
    if index and index.embedding_column and encoder is None:
        notes.append("The index's own document vectors are not used, as these texts have none.")
    if encoder is not None:  # its vectors are not centred, so the rest of a corpus needs none
        encoded = encode(encoder, pair, threads=threads)
        embeddings = np.zeros((len(texts), encoded.shape[1]), np.float32)
        embeddings[rows] = encoded
        features = features._replace(embeddings=embeddings)
        notes.append("The encoder's vectors are never centred; WMD uses word vectors.")
    cosines: dict[str, Any] = {}
    pairs = {}
    for representation in representations:
        model, fitted = representation.fit_features(features, threads=threads)
        pairs[representation.method] = fitted.take(rows)
        cosines[representation.method] = _cosine(pairs[representation.method])
    if missing := [method for method, cosine in cosines.items() if cosine is None]:
        notes.append(f"No cosine by {', '.join(missing)}: a text has no word that counts.")
    cosines = dict.fromkeys(_COSINES) | cosines
    if has_vectors:
        mover = WordMover(
            vectors=table, stop_words=stop_words, word_weights=word_weights, rules=rules
        )
        flow = WmdCorpus(mover, features.counts.take(rows), model.idf).flow(0, 1)
    else:
        flow = Flow(None, [], [], None)
        notes.append(f"No measure by word vectors. {NO_DEFAULT_VECTORS}")
    if flow.problem:
        notes.append(f"No WMD: {flow.problem}.")
    if flow.unknown:
        more = f" and {len(flow.unknown) - 10:,} more" if len(flow.unknown) > 10 else ""
        notes.append(f"Left out for want of a vector: {', '.join(flow.unknown[:10])}{more}.")

    verdict = {}
    if method and METHODS[method].kind == "features":
        verdict = _learned_verdict(texts, rows, rules, encoder, threads)
        if corpus is None:
            notes.append("Without a corpus, learned cannot tell rare words from common ones.")

    batches = (texts[at : at + 1024] for at in range(0, len(texts), 1024))
    chosen = chosen or choose_shingle(batches, rules)
    text_a, text_b = pair.to_pylist()
    passages_a, passages_b = find_passages(text_a, text_b, rules)
    return Comparison(
        a=text_a,
        b=text_b,
        shingle=str(chosen),
        **_overlap(pair, chosen, rules),
        **cosines,
        wmd=flow.distance,
        passages_a=passages_a,
        passages_b=passages_b,
        terms=_shared_terms(pairs["tfidf"], pairs["bow"], features.counts.vocabulary),
        moves=flow.moves,
        notes=notes,
        **verdict,
    )


def read_text(file: File, settings: Settings) -> str:
    """Read a whole file as one text, and warn if its encoding had to be guessed."""
    text, guess = read_document(file, settings)
    if guess:
        warn(f"{file.name} is read as {guess}; if that is wrong, set `--encoding`.")
    return text


def _refuse_table_options(reading: Reading) -> None:
    """Refuse the options for reading tables, since `compare` reads a whole file as one text."""
    for name in reading:
        if name not in ("encoding", "max_record_size"):
            raise UsageError(
                f"{option_named(name)} applies to `--corpus` only, and to no index, since a file "
                "is compared whole. To compare the rows of tables, use pairs."
            )


def _text_of(name: str, given: object, settings: Settings) -> str:
    if isinstance(given, str):
        return given
    if not isinstance(given, PathLike):
        raise UsageError(f"{name} must be a string, or a Path to a file; got {given!r:.60}.")
    path = fspath(given)
    if Path(path).is_dir():
        raise DataError(f"{path} is a folder. Name one file; pairs compares a folder's files.")
    if not Path(path).exists():
        raise DataError(f"{path}: no such file.")
    return read_text(File(path), settings)


def _with_defaults(options: RunOptions, index: Contents) -> RunOptions:
    """Fill in the options that were not given from the settings of an index."""
    own: dict[str, Any] = {"shingle": str(index.collection.digester.shingle)}
    if chosen := index.representation:
        own |= {"stop_words": chosen.stop_list.words, "encoder": chosen.encoder, "mix": chosen.mix}
        own["vectors"] = None if chosen.vectors is None else chosen.word_vectors
    given = options.given()
    return replace(options, **{name: it for name, it in own.items() if name not in given})


def _read(options: RunOptions) -> pa.Array:
    with RunContext(options) as context:
        return context.open_inputs(options.corpus, citations=False).corpus.read().texts


def _features(
    chosen: Representation, texts: pa.Array, index: Contents | None, threads: int | None
) -> Features:
    """Count the words of texts. Those that an index has counted alike are not counted again."""
    if not (index and index.vectors and chosen.extracts_like(index.vectors.representation)):
        return chosen.extract(texts, threads=threads)
    added = chosen.extract(texts[len(index.collection) :], threads=threads)
    return Features.concatenate([index.vectors.features, added])


def _shared_terms(tfidf: Rows, bow: Rows, vocabulary: Vocabulary) -> list[SharedTerm]:
    """Split two cosines into the parts of the shared words. Both pairs have the same entries."""
    assert vocabulary.words is not None
    middle = tfidf.indptr[1]
    first, second = np.split(tfidf.indices, [middle])
    columns, a, b = np.intersect1d(first, second, return_indices=True)
    parts = (it.values[a].astype(np.float64) * it.values[middle + b] for it in (tfidf, bow))
    words = [vocabulary.words[column].as_py() for column in columns.tolist()]
    terms = map(SharedTerm, words, *(part.round(6).tolist() for part in parts))
    return sorted(terms, key=lambda it: (-it.tfidf, it.term))


def _add_to_corpus(texts: pa.Array, pair: pa.Array) -> tuple[pa.Array, Array]:
    """Append each text of the pair that `texts` lacks. Returns all texts, and the pair's rows."""
    rows = []
    for side in range(2):
        rows.append(texts.index(pair[side]).as_py())
        if rows[-1] < 0:
            rows[-1], texts = len(texts), pa.concat_arrays([texts, pair[side : side + 1]])
    return texts, np.array(rows)


def _overlap(pair: pa.Array, shingle: Shingle, rules: TextRules) -> dict[str, Any]:
    """Return the Jaccard similarity of two texts' shingles, and the containment of each.

    If either text has no shingle, all three are 1 for equal texts that are not blank, and else 0.
    """
    tokens = tokenize(pair, rules)
    values, offsets = shingle.sets(tokens)
    a, b = values[: offsets[1]], values[offsets[1] :]
    if not (len(a) and len(b)):
        prints = fingerprint(pair, tokens)
        identical = np.array_equal(*prints) and not is_blank(prints).any()
        return dict.fromkeys(_OVERLAPS, float(identical))
    shared = len(np.intersect1d(a, b, assume_unique=True))
    return {
        "jaccard": shared / (len(values) - shared),
        "a_in_b": shared / len(a),
        "b_in_a": shared / len(b),
    }


def _learned_verdict(
    texts: pa.Array, rows: Array, rules: TextRules, encoder: Any, threads: int | None
) -> dict[str, Any]:
    """Return the trained model's probability and reasons, as fields of `Comparison`."""
    from docsim.duplicates.methods.learned_scoring import unit_vectors
    from docsim.learned import score_pairs, sigmoid

    vectors = unit_vectors(encoder, texts, threads)
    scored = score_pairs(texts, vectors=vectors, rules=rules, threads=threads)
    _, log_odds = scored.measure(rows[:1], rows[1:])
    ((reasons_for, reasons_against),) = scored.reasons(rows[:1], rows[1:])
    probability = float(sigmoid(log_odds.astype(np.float64))[0])
    return {"learned": probability, "reasons_for": reasons_for, "reasons_against": reasons_against}


def _cosine(pair: Rows) -> float | None:
    """Return the cosine of two unit vectors, or None if either is zero."""
    sparse = np.zeros((2, pair.columns))
    sparse[np.repeat([0, 1], np.diff(pair.indptr)), pair.indices] = pair.values
    a, b = np.hstack([sparse, pair.dense])
    return round(float(a @ b), 6) if a.any() and b.any() else None
