"""The notebook views of the results that have no page.

Their classes are imported only for type checking, so that one view does not load the others' code.
"""

from copy import copy
from typing import TYPE_CHECKING

import numpy as np

from docsim.explain.passages import Passage, find_passages
from docsim.report.cards import card, field_table, marked, named, reasons, side
from docsim.report.markup import Html, isolated, join, tag
from docsim.report.parts import facts, figure, left_out, note, rounded_down, section, table, tiles
from docsim.text.rules import STANDARD, TextRules

if TYPE_CHECKING:
    from docsim.duplicates.review.questions import Question
    from docsim.duplicates.review.session import Review
    from docsim.explain.comparison import Comparison
    from docsim.explain.statistics import Stats
    from docsim.explain.tuning.results import Example, Tuning
    from docsim.index.hits import Hits
    from docsim.index.index import Index
    from docsim.neighbors.results import Neighbors

_CHARACTERS = 20_000  # the most that is shown of one text
_MOVES = _TERMS = 10
_USAGE = "Call answer(True) if they are one document, answer(False) if not, or skip() or undo()."
_QUERIES, _RANKS, _DOCUMENTS = 5, 20, 5
_QUERY_WIDTH = 300


def comparison(result: "Comparison") -> Html:
    """Render the result of `compare`: its measures, the marked texts and the costliest moves."""
    similarities = {
        "Jaccard": result.jaccard,
        "A in B": result.a_in_b,
        "B in A": result.b_in_a,
        "bag of words": result.bow,
        "TF-IDF": result.tfidf,
        "embedding": result.embedding,
        "hybrid": result.hybrid,
    }
    if result.learned is not None:
        similarities["learned"] = result.learned
    reasons = {"for": "; ".join(result.reasons_for), "against": "; ".join(result.reasons_against)}
    measures = {name: it and rounded_down(it) for name, it in similarities.items()}
    sides = _sides(["A", "B"], (result.a, result.b), (result.passages_a, result.passages_b))
    moves = [move._asdict() for move in result.moves if move.source != move.target]
    rest = left_out(_MOVES, len(moves), "moves", "These cost most; the attribute moves has all.")
    terms = [term._asdict() for term in result.terms]
    more = left_out(_TERMS, len(terms), "terms", "These add most; the attribute terms has all.")
    return join(
        tiles(measures | {"WMD": result.wmd}),
        facts({"shingle": result.shingle} | {name: it for name, it in reasons.items() if it}),
        card("Marked words are in one text only", sides),
        section("Shared terms", table(terms[:_TERMS], names=["term"]), more),
        section("Words that moved", table(moves[:_MOVES], names=["source", "target"]), rest),
        map(note, result.notes),
    )


def tuning(result: "Tuning") -> Html:
    """Render the result of `tune`: its table, and the weakest match at each threshold."""
    rules = STANDARD.unless(result.summary.get("normalize"))
    examples = [
        _example_card(it.threshold, it.examples[0], rules) for it in result.levels if it.examples
    ]
    settings = result.settings | ({"threshold": None} if result.levels else {})
    return join(
        tiles({"score": result.score, "held-out score": result.held_out_score}),
        facts(settings),
        table(result.to_arrow().to_pylist()),
        tag("pre", "", result.command) if result.command else None,
        section("The weakest match at each threshold", *examples),
    )


def stats(result: "Stats") -> Html:
    """Render the result of `stats`: its counts, and the quantiles of lengths."""
    counts = {
        "documents": result.documents,
        "blank": result.blank,
        "skipped": result.skipped or None,
        "characters": result.characters,
        "words": result.words,
        "distinct texts": result.distinct_texts,
        "distinct words": result.distinct_words,
    }
    lengths = [
        {"length in": unit, **{name: it and round(it) for name, it in figures.items()}}
        for unit, figures in result.lengths.items()
    ]
    return join(tiles(counts), table(lengths), note("Distinct texts and words are estimates."))


def review(result: "Review") -> Html:
    """Render a review: the count of its answers, and its next question."""
    answers = [duplicate for *_, duplicate in result.decisions]
    counts = tiles({"same": answers.count(True), "different": answers.count(False)})
    if result.question is None:
        return join(counts, note("No question is left."))
    return join(counts, question(result.question), note(_USAGE))


def question(result: "Question") -> Html:
    """Render a review's question: the two marked texts, and the model's reasons."""
    from docsim.duplicates.review.questions import clipped_texts

    texts = clipped_texts(result, _CHARACTERS)
    captions = named("A", result.a), named("B", result.b)
    parts = zip(captions, texts, find_passages(*texts), ("first", "second"), strict=True)
    sides = (side(caption, marked(text, found), kind) for caption, text, found, kind in parts)
    probability = f" The probability is {rounded_down(result.similarity):.3f}."
    fields = field_table(captions, result._fields, STANDARD) if result._fields else None
    body = fields or tag("div", "sides", sides), reasons(result.reasons_for, result.reasons_against)
    return card([tag("b", "", "One document?"), probability], *body)


def hits(result: "Hits") -> Html:
    """Render the first hits of the first few queries of a search."""
    from docsim.index.hits import PASSAGE_WIDTH, corner, query_text, tables_by_query

    some = corner(result, _QUERIES, _RANKS)
    parts: list[Html | None] = []
    for query, rows in enumerate(tables_by_query(some, PASSAGE_WIDTH)):
        text = isolated(query_text(result, query), _QUERY_WIDTH)
        parts += [
            tag("p", "query", tag("span", "note", "Nearest to "), text),
            None if result.known[query] else note("It has no known word, so these mean nothing."),
            table(rows.drop_columns("query").to_pylist(), names=result._collection.user_columns),
        ]
    return join(parts, _hits_note(len(some), len(result)))


def index(result: "Index") -> Html:
    """Render an index: its counts, its settings and its first documents."""
    from docsim.index.hits import as_records
    from docsim.index.index import contents_of

    result = copy(result)  # another thread may change it
    settings = result.info()
    counts = {name: settings.pop(name) or None for name in ("labels", "words", "blank")}
    first = np.arange(min(len(result), _DOCUMENTS))
    rows, stored = (
        as_records(contents_of(result).collection.records(first)),
        settings.pop("columns", ()),
    )
    return join(
        tiles({"documents": settings.pop("documents"), **counts}),
        facts(settings),
        table(rows, names=stored),
        left_out(len(rows), len(result), "documents", ""),
    )


def neighbors(result: "Neighbors") -> Html:
    """Render the first rows of a search of plain vectors."""
    rows = result.to_arrow().slice(0, _RANKS).to_pylist()
    rest = _hits_note(len(rows), result.position.size)
    return join(table(rows, names=["query", "position"]), rest)


def _example_card(threshold: float, example: "Example", rules: TextRules) -> Html:
    similarity = tag("b", "", figure(rounded_down(example.similarity)))
    heading = [f"At {threshold:g} · ", similarity, " similarity"]
    texts = example.kept_text, example.removed_text
    captions = [named("Kept", example.kept_id), named("Removed", example.removed_id)]
    return card(heading, _sides(captions, texts, find_passages(*texts, rules)))


def _sides(
    captions: list[str] | list[Html], texts: tuple[str, str], passages: tuple[list[Passage], ...]
) -> Html:
    """Render two marked texts side by side, each cut to `_CHARACTERS`."""
    sides = []
    for caption, text, own, place in zip(
        captions, texts, passages, ("first", "second"), strict=True
    ):
        shown = [it._replace(end=min(it.end, _CHARACTERS)) for it in own if it.start < _CHARACTERS]
        part = f" · only the first {_CHARACTERS:,} of {len(text):,} characters"
        whole_caption = [caption, part if len(text) > _CHARACTERS else None]
        sides.append(side(whole_caption, marked(text[:_CHARACTERS], shown), place))
    return tag("div", "sides", sides)


def _hits_note(shown: int, total: int) -> Html | None:
    return left_out(shown, total, "hits", "to_pandas() lists all.") if total else note("No hits.")
