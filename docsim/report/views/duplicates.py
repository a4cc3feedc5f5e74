"""The page and the notebook view of `dedupe` and `pairs`, and the page of `link`."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from docsim.cluster.decisions import COLUMNS, LINK_COLUMNS
from docsim.core.arrays import Array
from docsim.duplicates.contamination import with_file
from docsim.duplicates.results import (
    Duplicates,
    Examples,
    Excerpt,
    Match,
    NearMisses,
    Pairs,
    TableLinks,
)
from docsim.duplicates.safety import remedies
from docsim.explain.passages import find_all_passages
from docsim.io.inputs import in_few_words
from docsim.methods import METHODS
from docsim.report.cards import (
    CARD_BYTES,
    card,
    card_list,
    field_table,
    fitting,
    group_button,
    marked,
    marked_shared,
    named,
    reasons,
    side,
)
from docsim.report.decisions import AnswerForm
from docsim.report.markup import Html, document, isolated, join, shortened, tag
from docsim.report.parts import (
    bars,
    count_hundredths,
    facts,
    histogram,
    hundredths,
    left_out,
    note,
    rounded_down,
    section,
    table,
    tiles,
)
from docsim.text.rules import TextRules

_COUNTS = ("documents", "kept", "removed", "clusters", "pairs", "left", "right", "links")
_VIEW_CARDS, _VIEW_BYTES = 5, 2_000_000
# The differences that are not marked, under each value of `normalize`.
_UNMARKED = {
    "standard": "case, punctuation and moved passages",
    "strict": "spacing and moved passages",
    "loose": "case, punctuation, accents, HTML and moved passages",
}
_LISTED_IDS = 200
_NEAR_MISS_BYTES = 700_000
_REMOVED, _NEAR = "removed", "near"  # the names of the page's tabs
_ANSWERING = "Answer Same or Different, and save your decisions: the next run obeys them."


def page(result: Duplicates | Pairs) -> Html:
    """Render the page: counts, warnings, charts, and a card for each sampled match."""
    examples, near = _examples(result), _near_misses(result)
    kind = "Duplicates in" if isinstance(result, Duplicates) else "Similar pairs in"
    kind = "Links from" if (links := isinstance(result, TableLinks)) else kind
    apart = near.matches if near else []
    if not examples.matches and not apart:
        parts = _view(result, remedies.as_flags), *_references(result)
        return document(kind, examples.source, *parts)
    form = None
    if links or isinstance(result, Duplicates):
        matches, columns = [*examples.matches, *apart], LINK_COLUMNS if links else COLUMNS
        ids = result.ids, result._reference_ids
        if "seen" in result.summary:  # the earlier batches and this one are one corpus
            ids = result._reference_ids, None
        form = AnswerForm(matches, examples.decisions, *ids, columns)
    near_cards = fitting(_cards(result, apart, form, _NEAR), _NEAR_MISS_BYTES)
    budget = CARD_BYTES - sum(len(it.encode()) for it in near_cards)
    cards = fitting(_cards(result, examples.matches, form, _REMOVED if form else None), budget)
    listed, scores = examples.matches[: len(cards)], similarities_of(result)
    cards = [cards[at] for at in sorted(range(len(cards)), key=lambda at: _weakness(listed[at]))]
    counts = count_hundredths(scores, result.summary["threshold"]) if cards else {}
    remark = _omission_note(result, len(cards)) if cards else _no_matches_note(result)
    marks = _legend(result)
    if form is None:
        listing = remark, card_list(cards, score="Similarity", lowest=min(counts, default=0))
        body = section("Pairs, weakest match first", note(marks), *listing)
    else:
        tabs = [
            (
                _REMOVED,
                f"{'Links' if links else 'Removed'}, weakest first ({len(cards):,})",
                remark,
            ),
            (_NEAR, f"Near misses ({len(near_cards):,})", _near_misses_note(near, links)),
        ]
        cards += near_cards
        score = "Similarity" if listed else None
        body = section(
            "Check the result",
            note(marks, " ", _ANSWERING),
            card_list(cards, score=score, lowest=min(counts, default=0), tabs=tabs),
            form.bar(examples.next_call, cards),
        )
    return document(
        kind,
        examples.source,
        _overview(result),
        _warnings(result, remedies.as_flags),
        _held_back(result, remedies.as_flags),
        _panels(result, counts) if listed else _no_matches_note(result),
        _field_weights(result),
        *_references(result),
        _largest_clusters(result, listed) if isinstance(result, Duplicates) else None,
        body,
    )


def view(result: Duplicates | Pairs) -> Html:
    """Render the notebook view: counts, warnings and the weakest matches."""
    return _view(result, remedies.as_keywords)


def similarities_of(result: Duplicates | Pairs) -> Array:
    """Return the similarity of each removed row, or of each pair."""
    return result.similarity[~result.kept] if isinstance(result, Duplicates) else result.similarity


def match_noun(result: Duplicates | Pairs) -> str:
    """Return the plural noun for a result's matches: "removed rows", "links" or "pairs"."""
    if isinstance(result, TableLinks):
        return "links"
    return "removed rows" if isinstance(result, Duplicates) else "pairs"


def _view(result: Duplicates | Pairs, spell: Callable[[remedies.Options], str]) -> Html:
    """Render the notebook view, with remedies written by `spell` as flags or as keywords."""
    total = len(similarities_of(result))
    weakest = sorted(_examples(result).matches, key=_weakness)[:_VIEW_CARDS]
    cards = fitting(_cards(result, weakest), _VIEW_BYTES)
    remedy = "These match least; save_report(path) shows more, and to_pandas() lists all."
    omitted = left_out(len(cards), total, match_noun(result), remedy)
    rest = omitted if cards else _no_matches_note(result)
    notices = _warnings(result, spell), _held_back(result, spell)
    return join(_overview(result), notices, cards, rest, _field_weights(result))


def _field_weights(result: Duplicates | Pairs) -> Html | None:
    """Render how much each field counted, under a method that weighs them."""
    rows = [
        {"field": it["name"], "weight": it["weight"], "agreement": it["agreement"]}
        for it in result.summary.get("fields", ())
    ]
    legend = note(
        "A field's weight is its share of the evidence. Its agreement is the share of likely "
        "matches in which it agrees."
    )
    return section("Fields that counted", legend, table(rows)) if rows else None


def _panels(result: Duplicates | Pairs, counts: dict[int, int]) -> Html:
    """Render the histogram of similarities and, for `dedupe`, the chart of cluster sizes."""
    things = match_noun(result)
    chart = histogram(counts, f"Histogram of the similarity of {things}")
    panels = [section("Similarity", note(f"{things.capitalize()} at each similarity"), chart)]
    if isinstance(result, Duplicates):
        caption = note("Clusters of each size, kept row included")
        panels.append(section("Cluster size", caption, bars(_cluster_sizes(result))))
    return tag("div", "panels", panels)


def _omission_note(result: Duplicates | Pairs, shown: int) -> Html | None:
    total = len(similarities_of(result))
    selection = "the weakest, and an even sample of the others. to_pandas() lists all."
    if isinstance(result, TableLinks):
        selection = "the weakest, and an even sample of the others."
    if isinstance(result, Duplicates):
        selection = (
            "the weakest, some of each large cluster, and an even sample of the others. "
            "--clusters, or to_pandas() in Python, lists all."
        )
    omission = f"To stay small, this page lists {shown:,} of {total:,} {match_noun(result)}: "
    return note(omission, selection) if shown < total else None


def _near_misses(result: Duplicates | Pairs) -> NearMisses | None:
    near = _examples(result).near_misses
    return near() if callable(near) else near


def _near_misses_note(near: NearMisses | None, links: bool) -> Html:
    if near is None:
        return note(
            "Finding near misses takes the input, which has changed or is no longer at hand. Run "
            "dedupe again and save its report at once, or use --report in the shell."
        )
    found = "These pairs are the most similar that a quick search found, and both rows stayed."
    found = "These are the likeliest partners of left rows without a link." if links else found
    sample = f" It looked at a random {near.searched:,} of the {near.eligible:,} rows."
    return note(
        found if near.matches else "A quick search found no similar pair that stayed apart.",
        sample if near.searched < near.eligible else None,
        f" Their similarity is that of {near.measure}." if near.measure and near.matches else None,
    )


def _examples(result: Duplicates | Pairs) -> Examples:
    return result._examples or Examples([], [], "the given texts", {})


def _rules(result: Duplicates | Pairs) -> TextRules:
    return TextRules(result.summary.get("normalize", "standard"))


def _roles(result: Duplicates | Pairs) -> tuple[str, str]:
    """Return the captions of a match's two sides, such as "Kept" and "Removed"."""
    if isinstance(result, TableLinks):
        return "Right", "Left"
    first, second = ("Kept", "Removed") if isinstance(result, Duplicates) else ("A", "B")
    return "Reference" if "against" in _examples(result).settings else first, second


def _weakness(match: Match) -> tuple[float, int, int]:
    """Return the sort key that puts the least similar match first."""
    return match.similarity, match.second.row, match.first.row


def _no_matches_note(result: Duplicates | Pairs) -> Html:
    if len(similarities_of(result)):
        return note("The texts stayed on the workers. In the shell, dedupe --report fetches them.")
    if result.summary.get("held_back"):
        return note("All records whose texts match have a conflict in a field.")
    if METHODS[result.summary["method"]].verbatim:
        return note("No two texts are the same.")
    threshold = result.summary["threshold"]
    return note(f"Nothing matches at a similarity of {threshold:g}. A lower threshold finds more.")


def _overview(result: Duplicates | Pairs) -> Html:
    summary = result.summary
    counts = {name: summary.get(name) for name in _COUNTS}
    counts |= {name: summary[name] or None for name in ("blank", "skipped")}
    counts["held back"] = summary.get("held_back") or None
    counts["too short"] = summary.get("too_short") or None
    if references := summary.get("references"):
        counts["references found"] = f"{references['found']:,} of {references['documents']:,}"
        counts["references too short"] = references["too_short"] or None
    settings = {name: summary[name] for name in ("method", "shingle", "threshold")}
    settings |= _rules(result).summary() | _examples(result).settings
    return join(tiles(counts), facts(settings))


def _is_containment(result: Duplicates | Pairs) -> bool:
    return METHODS[result.summary["method"]].share_of == "shorter"


def _legend(result: Duplicates | Pairs) -> str:
    if _is_containment(result):
        return "Marked words are in both texts."
    unmarked = _UNMARKED[_rules(result).normalize]
    return f"Marked words are in one text only; {unmarked} are not marked."


def _references(result: Duplicates | Pairs) -> Iterator[Html | None]:
    """Yield containment's sections: the references found, and the texts too short to judge."""
    summary, remedy = result.summary, "--json, or summary in Python, lists more."
    if references := summary.get("references"):
        items = [
            item | {"found_in": in_few_words(item["found_in"])}
            for item in references["items"][:_LISTED_IDS]
        ]
        files = references["files"][:_LISTED_IDS]
        rest = left_out(len(items), references["found"], "references", remedy)
        yield section("References found", table(files), table(items), rest)
    notes: list[Html | None] = []
    for things, side_facts in (("references", references or {}), ("rows", summary)):
        in_files = list(map(with_file, side_facts.get("too_short_items", ())[:_LISTED_IDS]))
        if ids := in_files or side_facts.get("too_short_ids", ())[:_LISTED_IDS]:
            named_ids = ((", " * bool(at), isolated(id)) for at, id in enumerate(ids))
            notes.append(tag("p", "", f"{things.capitalize()}: ", named_ids))
            notes.append(left_out(len(ids), side_facts["too_short"], things, remedy))
    if notes:
        rule = f"A text of under {summary['min_words']} words matches only its copies."
        yield section("Too short to judge", note(rule), *notes)


def _warnings(result: Duplicates | Pairs, spell: Callable[[remedies.Options], str]) -> Html | None:
    """Render the summary's warnings, each with its example and its remedy."""
    boxes = []
    for warning in result.summary.get("warnings") or ():
        example = warning["example"]
        sides = (
            side(named(role, example[id]), tag("div", "text", example[text], dir="auto"), classes)
            for role, id, text, classes in (
                (remedies.other_role(warning).capitalize(), "duplicate_of", "kept", "first"),
                ("Removed", "id", "removed", "second"),
            )
        )
        remedy = [remedies.purpose(warning), " ", tag("code", "", spell(warning["options"]))]
        if other := warning.get("alternative"):
            remedy += ". ", remedies.ALTERNATIVE, " ", tag("code", "", spell(other))
        headline = tag("p", "headline", remedies.headline(warning))
        body = tag("div", "sides", sides), tag("p", "", remedy)
        boxes.append(tag("div", "warning", headline, body))
    return section("Check these removals", *boxes)


def _held_back(result: Duplicates | Pairs, spell: Callable[[remedies.Options], str]) -> Html | None:
    """Render the count of what conflicts held back, one such pair, and the option to undo it."""
    summary = result.summary
    if not summary.get("held_back"):
        return None
    count, remedy = remedies.held_back_wording(summary)
    shown: list[Html] = []
    if example := summary["held_back_example"]:
        sides = (
            side(named("Row", example[id]), tag("div", "text", example[text], dir="auto"), classes)
            for id, text, classes in (("other", "other_value", "first"), ("id", "value", "second"))
        )
        field = tag("code", "", isolated(example["field"]))
        shown = [tag("p", "", "For example, these differ in ", field), tag("div", "sides", sides)]
    advice = tag("p", "", remedy, " ", tag("code", "", spell(remedies.IGNORE_CONFLICTS)))
    return section("Held back", tag("div", "warning", tag("p", "headline", count), shown, advice))


def _cluster_sizes(result: Duplicates) -> dict[str, int]:
    """Count the clusters in each range of sizes: 2, 3, 4, 5 to 9, 10 to 99, and so on."""
    removed = np.bincount(result.duplicate_of[~result.kept])
    sizes = removed[removed > 0] + 1
    starts = [2, 3, 4, 5, *(10**power for power in range(1, 12))]
    counts = np.bincount(np.searchsorted(starts, sizes, side="right") - 1).tolist()
    return {
        f"{start:,}" if end == start + 1 else f"{start:,}–{end - 1:,}": count
        for start, end, count in zip(starts, starts[1:], counts, strict=False)
    }


def _largest_clusters(result: Duplicates, listed: Sequence[Match]) -> Html | None:
    heads = {first.row: first for first in _first_sides(result, listed)}
    rows = []
    for kept in (heads[row] for row in _examples(result).largest if row in heads):
        scores = result.similarity[result.duplicate_of == kept.row]
        description = f"Cluster of {shortened(kept.id)}"
        rows.append(
            {
                _roles(result)[0].lower(): group_button(isolated(kept.id), kept.row, description),
                "removed": len(scores),
                "weakest": rounded_down(scores.min()),
                "text": shortened("…" * bool(kept.start) + kept.text, 110),
            }
        )
    return section("Largest clusters", table(rows))


def _cards(
    result: Duplicates | Pairs,
    matches: Sequence[Match],
    form: AnswerForm | None = None,
    tab: str | None = None,
) -> Iterator[Html]:
    """Yield a card for each match, with buttons if there is a `form`."""
    links = isinstance(result, TableLinks)
    roles = (_roles(result)[0], "Also kept") if tab == _NEAR and not links else _roles(result)
    both = (("", "") if it.fields else (it.first.text, it.second.text) for it in matches)
    passages = find_all_passages(both, _rules(result))
    for match, a, (in_a, in_b) in zip(
        matches, _first_sides(result, matches), passages, strict=True
    ):
        _, b, similarity, distance, *_ = match
        heading = [tag("b", "", f"{rounded_down(similarity):.3f}"), " similarity"]
        if distance is not None and math.isfinite(distance):
            heading += [" · ", tag("b", "", f"{distance:.3f}"), " distance"]
        if a.text == b.text and a.end == a.size == b.size and not a.start:
            heading.append(" · identical")
        if _is_containment(result):
            shown = marked_shared(a.text, in_a), marked_shared(b.text, in_b)
        else:
            shown = (
                marked(a.text, in_a, other_is_cut=b.end < b.size),
                marked(b.text, in_b, other_is_cut=a.end < a.size),
            )
        turn = -1 if links else 1  # a link's second row is the left one
        if match.fields:
            fields = [(name, left, right) for name, right, left in match.fields]
            sides = field_table(
                [named(roles[1], b.id), named(roles[0], a.id)], fields, _rules(result)
            )
        else:
            captions = _caption(roles[0], a), _caption(roles[1], b)
            sides = tag(
                "div", "sides", map(side, captions[::turn], shown[::turn], ("first", "second"))
            )
        body = sides, reasons(match.reasons_for, match.reasons_against)
        header = (tag("span", "", heading), form.buttons(match)) if form else heading
        yield card(header, *body, level=int(hundredths(similarity)), group=a.row, tab=tab)


def _first_sides(result: Duplicates | Pairs, matches: Sequence[Match]) -> list[Excerpt]:
    """Return the matches' first excerpts, with a numbered reference named by its own file."""
    items = result.summary.get("references", {}).get("items", ())
    names = {item["position"]: with_file(item) for item in items if "position" in item}
    return [it.first._replace(id=names.get(it.first.row, it.first.id)) for it in matches]


def _caption(role: str, excerpt: Excerpt) -> Html:
    start, end, size = excerpt.start, excerpt.end, excerpt.size
    part = f" · only bytes {start + 1:,} to {end:,} of {size:,}" if end - start < size else None
    return join(named(role, excerpt.id), part)
