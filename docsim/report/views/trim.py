"""The page and the notebook view of `trim`."""

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

import numpy as np

from docsim.io import take
from docsim.io.arrow import python_values
from docsim.report.cards import CARD_BYTES, MAX_UNLISTED, card, card_list, named, side
from docsim.report.markup import Html, document, isolated, join, shortened, tag
from docsim.report.parts import facts, left_out, note, section, table, tiles
from docsim.trimming.hints import for_python, for_the_shell
from docsim.trimming.results import CutExamples, Quote, Trimmed

_VIEW_CARDS, _VIEW_CUTS = 5, 3


def page(result: Trimmed) -> Html:
    """Render the page: counts, the commonest passages, and a card for each sampled document."""
    cards, room = {}, CARD_BYTES
    for row, it in _cards(result):
        if (size := len(it.encode())) <= room:
            cards[row], room = it, room - size
    unlisted = np.setdiff1d(result._cuts["row"], list(cards))
    ids = python_values(take(result.ids, unlisted[:MAX_UNLISTED]))
    remedy = "They are an even sample; --cuts, or to_pandas() in Python, lists all."
    listed = (
        left_out(len(cards), result.summary["trimmed"], "trimmed documents", remedy),
        card_list(
            [cards[row] for row in sorted(cards)], score=None, unlisted=ids, omitted=len(unlisted)
        ),
    )
    return document(
        "Repeated passages in",
        _examples(result).name,
        _overview(result, for_the_shell),
        _commonest(result, None),
        section("Documents and their cuts, in the input's order", *listed) if cards else None,
    )


def view(result: Trimmed) -> Html:
    """Render the notebook view: counts, the commonest passages and a few trimmed documents."""
    cards = [it for _, it in sorted(islice(_cards(result, _VIEW_CUTS), _VIEW_CARDS))]
    remedy = "save_report(path) shows more, and to_pandas() lists all."
    return join(
        _overview(result, for_python),
        _commonest(result, _VIEW_CARDS),
        cards,
        left_out(len(cards), result.summary["trimmed"], "trimmed documents", remedy),
    )


def _examples(result: Trimmed) -> CutExamples:
    return result._examples or CutExamples([], [], "the given texts")


def _unit_noun(result: Trimmed) -> str:
    """Return the singular name of the run's unit: "word", "line" or "paragraph"."""
    return str(result.summary["unit"]).partition(":")[0].removesuffix("s")


def _overview(result: Trimmed, spell: Callable[[Mapping[str, Any]], str]) -> Html:
    summary = result.summary
    counts = {name: summary[name] for name in ("documents", "trimmed", "cuts")}
    counts[f"{_unit_noun(result)}s cut"] = f"{summary['units_cut'] / max(1, summary['units']):.1%}"
    counts |= {name: summary[name] or None for name in ("emptied", "dropped", "skipped")}
    counts["too short"] = summary["too_short"] or None
    counts["references too short"] = summary["references_too_short"] or None
    settings = {name: summary.get(name) for name in ("unit", "min_count", "min_words", "normalize")}
    nothing = note("Nothing repeats. A smaller unit, such as words:20 or line, finds more.")
    hints = [note(f"Try {spell(hint)}.") for hint in summary.get("hints", ())]
    return join(tiles(counts), facts(settings), None if summary["cuts"] else nothing, hints)


def _commonest(result: Trimmed, most: int | None) -> Html | None:
    examples, total = _examples(result), result.summary["cuts"]
    rows = [
        {"times cut": count, "first in": isolated(it.id), "passage": shortened(it.passage, 240)}
        for it, count in examples.commonest[:most]
    ]
    counted = examples.counted or total
    sample = note(f"Counted in an even sample: {counted:,} of the {total:,} cuts.")
    return section("Passages that repeat most", sample if counted < total else None, table(rows))


def _cards(result: Trimmed, most: int | None = None) -> Iterator[tuple[int, Html]]:
    """Yield each sampled document's row, and a card with up to `most` of its cuts."""
    role, examples = "First in" if result._reference_ids is None else "Reference", _examples(result)
    rows, noun = np.ascontiguousarray(result._cuts["row"]), _unit_noun(result)
    # An earlier release's pickle lacks the rows, but its ids tell the documents apart.
    own_rows = examples.rows or _rows_by_id(result)
    for row, group in groupby(zip(own_rows, examples.cuts, strict=True), itemgetter(0)):
        own = result._cuts[slice(*np.searchsorted(rows, [row, row + 1]))]
        cuts, units = [it for _, it in group][:most], int(own["units"].sum())
        heading = [
            named("Document", cuts[0][1].id),
            f" · {len(own):,} cut{'s' * (len(own) > 1)} · {units:,} {noun}{'s' * (units > 1)}",
            " · nothing is left" * bool(result.emptied[row]),
        ]
        pairs = (
            tag(
                "div",
                "sides",
                _side(named(role, source.id), source, "first"),
                _side(f"Cut {at:,}", cut, "second"),
            )
            for at, (source, cut, _) in enumerate(cuts, 1)
        )
        yield row, card(heading, *pairs, left_out(len(cuts), len(own), "cuts", "--cuts lists all."))


def _rows_by_id(result: Trimmed) -> list[int]:
    trimmed = np.unique(result._cuts["row"])
    rows = dict(
        zip(map(str, python_values(take(result.ids, trimmed))), trimmed.tolist(), strict=True)
    )
    return [rows[str(cut.id)] for _, cut, _ in _examples(result).cuts]


def _side(caption: str, quote: Quote, classes: str) -> Html:
    text = quote.before, tag("mark", "", quote.passage), quote.after
    return side(caption, tag("div", "text", text, dir="auto"), classes)
