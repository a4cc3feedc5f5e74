"""The page and the notebook view of `dedupe` and `pairs`, and the page of `link`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from docsim.cluster.decisions import LINK_COLUMNS
from docsim.core.arrays import Array
from docsim.duplicates.contamination import with_file
from docsim.duplicates.results import (
    Duplicates,
    Match,
    NearMisses,
    Pairs,
    TableLinks,
)
from docsim.duplicates.review.effects import in_words
from docsim.duplicates.safety import remedies
from docsim.io import take
from docsim.io.arrow import python_values
from docsim.io.inputs import in_few_words
from docsim.methods import METHODS
from docsim.report.cards import (
    CARD_BYTES,
    MAX_UNLISTED,
    card_list,
    fitting,
    group_button,
    named,
    side,
)
from docsim.report.decisions import MEMBER_BYTES, AnswerForm
from docsim.report.markup import Html, document, isolated, join, shortened, tag
from docsim.report.matches import (
    ANSWERS,
    HELD,
    NEAR,
    REMOVED,
    answer_cards,
    examples_of,
    first_sides,
    is_containment,
    match_cards,
    roles_of,
    rules_of,
)
from docsim.report.parts import (
    bars,
    count_hundredths,
    facts,
    histogram,
    left_out,
    note,
    rounded_down,
    section,
    table,
    tiles,
)

_COUNTS = ("documents", "kept", "removed", "clusters", "pairs", "left", "right", "links")
_VIEW_CARDS, _VIEW_BYTES = 5, 2_000_000
# The differences that are not marked, under each value of `normalize`.
_UNMARKED = {
    "standard": "case, punctuation and moved passages",
    "strict": "spacing and moved passages",
    "loose": "case, punctuation, accents, HTML and moved passages",
}
_LISTED_IDS, _CHANGED_IDS = 200, 50
_NEAR_MISS_BYTES = 700_000
_ANSWER_BYTES, _HELD_BYTES = 800_000, 1_400_000
_ANSWERING = "Answer Same or Different, and save your decisions: the next run obeys them."
_KEEPING = (
    " Different parts only that pair, so the row may still go for another. Keep this row always "
    "keeps it, and Split this cluster keeps all the cluster's rows."
)
_UNDOING = "Press an answer again to take it back, and then save."


def page(result: Duplicates | Pairs) -> Html:
    """Render the page: counts, warnings, charts, and a card for each sampled match."""
    examples, near = examples_of(result), _near_misses(result)
    kind = "Duplicates in" if isinstance(result, Duplicates) else "Similar pairs in"
    kind = "Links from" if (links := isinstance(result, TableLinks)) else kind
    apart, held = (near.matches, near.held) if near else ([], [])
    if not (examples.matches or apart or examples.decisions):
        parts = _view(result, remedies.as_flags), *_references(result, [])
        return document(kind, examples.source, *parts)
    form = _form(result, [*examples.matches, *apart, *held])
    near_cards = fitting(match_cards(result, apart, form, NEAR), _NEAR_MISS_BYTES)
    held_cards = fitting(match_cards(result, held, form, HELD), _HELD_BYTES)
    answers = fitting(answer_cards(result, form), _ANSWER_BYTES) if form else []
    held, others = held[: len(held_cards)], [*near_cards, *held_cards, *answers]
    budget = CARD_BYTES - MEMBER_BYTES - sum(len(it.encode()) for it in others)
    tab = REMOVED if form else None
    cards = fitting(match_cards(result, examples.matches, form, tab, held), budget)
    listed, tied = examples.matches[: len(cards)], set(examples.tied)
    ranks = [(it.second.row in tied, _weakness(it)) for it in listed]
    cards = [cards[at] for at in sorted(range(len(cards)), key=ranks.__getitem__)]
    rows = _second_rows(result)
    scores = similarities_of(result)[~np.isin(rows, examples.tied)]
    counts = count_hundredths(scores, result.summary["threshold"]) if cards else {}
    remark = _omission_note(result, len(cards)) if cards else _no_matches_note(result)
    unlisted = np.setdiff1d(rows, [it.second.row for it in listed])
    options: dict[str, Any] = {
        "score": "Similarity" if listed else None,
        "lowest": min(counts, default=0),
        "unlisted": _ids_of(result, unlisted[:MAX_UNLISTED]),
        "omitted": len(unlisted),
    }
    if form is None:
        listing = remark, card_list(cards, **options)
        body = section("Pairs, weakest match first", note(_legend(result)), *listing)
    else:
        name = "Links" if links else "Removed"
        tabs = [
            (REMOVED, f"{name}, weakest first ({len(cards):,})", remark),
            (NEAR, f"Near misses ({len(near_cards):,})", _near_misses_note(near, links)),
        ]
        if held:
            tabs.append((HELD, f"References in rows ({len(held):,})", _held_note(result, held)))
        if form.given:
            rest = left_out(len(answers), len(form.given), "answers", "Saving keeps them all.")
            label = f"Your answers ({len(answers):,})"
            tabs.append((ANSWERS, label, join(note(_UNDOING), rest)))
        body = section(
            "Check the result",
            note(_legend(result), " ", _ANSWERING, None if links else _KEEPING),
            card_list(cards + others, tabs=tabs, **options),
            form.bar(examples.next_call, cards + others),
        )
    shown = {it.first.row for it in held}
    found = [row if row in shown else None for row in (near.found if near else ())]
    return document(
        kind,
        examples.source,
        _overview(result),
        _changes(result),
        _warnings(result, remedies.as_flags),
        _held_back(result, remedies.as_flags),
        _panels(result, counts) if listed else _no_matches_note(result),
        _field_weights(result),
        *_references(result, found),
        _largest_clusters(result, listed) if isinstance(result, Duplicates) else None,
        body,
    )


def _form(result: Duplicates | Pairs, matches: Sequence[Match]) -> AnswerForm | None:
    """Return the form for answers about some matches. The result of `pairs` takes none."""
    examples, ids = examples_of(result), (result.ids, result._reference_ids)
    if not isinstance(result, Duplicates):
        links = isinstance(result, TableLinks)
        return AnswerForm(matches, examples.decisions, *ids, LINK_COLUMNS) if links else None
    if result._settled is not None:  # the earlier batches and this one are one corpus
        ids = result._target_ids, None
    form = AnswerForm(matches, examples.decisions, *ids)
    heads = [it.first.row for it in examples.matches]
    form.offer_splits(heads, _second_rows(result), result.duplicate_of[~result.kept])
    return form


def _second_rows(result: Duplicates | Pairs) -> Array:
    """Return the second row of each match, numbered as in the excerpts."""
    if isinstance(result, Duplicates):
        return np.flatnonzero(~result.kept) + (result._settled or 0)
    return result.b


def _ids_of(result: Duplicates | Pairs, rows: Array) -> list[Any]:
    """Return the ids of some of the input's rows, numbered as in the excerpts."""
    return python_values(take(result.ids, rows - (getattr(result, "_settled", None) or 0)))


def _changes(result: Duplicates | Pairs) -> Html | None:
    """Render what the run's decisions changed, with the ids of those rows."""
    if not isinstance(result, Duplicates) or result._effects is None:
        return None
    effects, lines = result._effects, []
    counts = effects.counts()
    for name, count in counts.items():
        ids = _ids_of(result, getattr(effects, name)[:_CHANGED_IDS])
        rest = f" and {count - len(ids):,} more" * (count > len(ids))
        words = in_words(dict.fromkeys(counts, 0) | {name: count})
        lines += [tag("p", "", tag("b", "", words), ": ", _id_list(ids), rest)] * bool(count)
    return section(
        "What your answers changed", *lines or [note(in_words(counts).capitalize(), ".")]
    )


def _id_list(ids: Sequence[Any]) -> Html:
    return join((", " * bool(at), isolated(id)) for at, id in enumerate(ids))


def _held_note(result: Duplicates | Pairs, held: Sequence[Match]) -> Html:
    total = sum(item["rows"] for item in result.summary["references"]["items"])
    rest = left_out(len(held), total, "such pairs", "docsim pairs lists all.")
    return join(note("Each reference that was found, beside each row that holds it."), rest)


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
    weakest = sorted(examples_of(result).matches, key=_weakness)[:_VIEW_CARDS]
    cards = fitting(match_cards(result, weakest), _VIEW_BYTES)
    remedy = "These match least; save_report(path) shows more, and to_pandas() lists all."
    omitted = left_out(len(cards), total, match_noun(result), remedy)
    rest = omitted if cards else _no_matches_note(result)
    notices = _changes(result), _warnings(result, spell), _held_back(result, spell)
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
    near = examples_of(result).near_misses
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
    settings |= rules_of(result).summary() | examples_of(result).settings
    return join(tiles(counts), facts(settings))


def _legend(result: Duplicates | Pairs) -> str:
    if is_containment(result):
        return "Marked words are in both texts."
    if METHODS[result.summary["method"]].verbatim:
        return "Marked characters are in one text only."
    unmarked = _UNMARKED[rules_of(result).normalize]
    return f"Marked words are in one text only; {unmarked} are marked only if nothing else differs."


def _references(result: Duplicates | Pairs, rows: Sequence[int | None]) -> Iterator[Html | None]:
    """Yield containment's sections: the references found, and the texts too short to judge.

    `rows` has the row of each reference that was found, or None if no card shows it.
    """
    summary, remedy = result.summary, "--json, or summary in Python, lists more."
    if references := summary.get("references"):
        items = [
            item | {"found_in": in_few_words(item["found_in"])}
            for item in references["items"][:_LISTED_IDS]
        ]
        for item, row in zip(items, rows, strict=False):
            description = f"Reference {shortened(item['id'])}"
            if row is not None:
                item["id"] = group_button(isolated(item["id"]), row, description, HELD)
        files = references["files"][:_LISTED_IDS]
        rest = left_out(len(items), references["found"], "references", remedy)
        yield section("References found", table(files), table(items), rest)
    notes: list[Html | None] = []
    for things, side_facts in (("references", references or {}), ("rows", summary)):
        in_files = list(map(with_file, side_facts.get("too_short_items", ())[:_LISTED_IDS]))
        if ids := in_files or side_facts.get("too_short_ids", ())[:_LISTED_IDS]:
            notes.append(tag("p", "", f"{things.capitalize()}: ", _id_list(ids)))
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
    heads = {first.row: first for first in first_sides(result, listed)}
    rows = []
    for kept in (heads[row] for row in examples_of(result).largest if row in heads):
        scores = result.similarity[result.duplicate_of == kept.row]
        description = f"Cluster of {shortened(kept.id)}"
        rows.append(
            {
                roles_of(result)[0].lower(): group_button(isolated(kept.id), kept.row, description),
                "removed": len(scores),
                "weakest": rounded_down(scores.min()),
                "text": shortened("…" * bool(kept.start) + kept.text, 110),
            }
        )
    return section("Largest clusters", table(rows))
