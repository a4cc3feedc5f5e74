"""The page and the notebook view of `trim`."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any

from docsim.report.cards import CARD_BYTES, card, card_list, fitting, named, side
from docsim.report.markup import Html, document, isolated, join, shortened, tag
from docsim.report.parts import facts, left_out, note, section, table, tiles
from docsim.trimming.hints import for_python, for_the_shell
from docsim.trimming.results import CutExamples, Quote, Trimmed

_VIEW_CARDS = 5


def page(result: Trimmed) -> Html:
    """Render the page: counts, the commonest passages, and a card for each sampled cut."""
    examples, total = _examples(result), result.summary["cuts"]
    cards = fitting(_cards(result), CARD_BYTES)
    remedy = "They are an even sample; --cuts, or to_pandas() in Python, lists all."
    listed = left_out(len(cards), total, "cuts", remedy), card_list(cards, score=None)
    return document(
        "Repeated passages in",
        examples.name,
        _overview(result, for_the_shell),
        _commonest(examples.commonest),
        section("Cuts, in the input's order", *listed) if cards else None,
    )


def view(result: Trimmed) -> Html:
    """Render the notebook view: counts, the commonest passages and the first few cuts."""
    cards = list(islice(_cards(result), _VIEW_CARDS))
    remedy = "save_report(path) shows more, and to_pandas() lists all."
    return join(
        _overview(result, for_python),
        _commonest(_examples(result).commonest[:_VIEW_CARDS]),
        cards,
        left_out(len(cards), result.summary["cuts"], "cuts", remedy),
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


def _commonest(passages: list[tuple[Quote, int]]) -> Html | None:
    rows = [
        {"cuts": count, "first in": isolated(quote.id), "passage": shortened(quote.passage, 240)}
        for quote, count in passages
    ]
    return section("Passages that repeat most", table(rows))


def _cards(result: Trimmed) -> Iterator[Html]:
    role = "First in" if result._reference_ids is None else "Reference"
    for source, cut, units in _examples(result).cuts:
        heading = tag("b", "", f"{units:,}"), f" {_unit_noun(result)}{'s' * (units > 1)}"
        sides = _side(role, source, "first"), _side("Cut from", cut, "second")
        yield card(heading, tag("div", "sides", sides))


def _side(role: str, quote: Quote, classes: str) -> Html:
    text = quote.before, tag("mark", "", quote.passage), quote.after
    return side(named(role, quote.id), tag("div", "text", text, dir="auto"), classes)
