"""The cards of matches and of answers, in the views of `dedupe`, `pairs` and `link`."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from docsim.cluster.decisions import KEEP_ROW
from docsim.duplicates.contamination import with_file
from docsim.duplicates.results import (
    Duplicates,
    Examples,
    Excerpt,
    Match,
    Pairs,
    TableLinks,
)
from docsim.explain.passages import find_all_passages, find_verbatim_passages, shared_with_any
from docsim.methods import METHODS
from docsim.report.cards import (
    card,
    field_table,
    group_button,
    marked,
    marked_shared,
    named,
    reasons,
    side,
)
from docsim.report.decisions import AnswerForm
from docsim.report.markup import Html, isolated, join, shortened, tag
from docsim.report.parts import hundredths, rounded_down
from docsim.text.rules import TextRules

_MARKED_REFERENCES = 50  # in one row
REMOVED, NEAR, HELD, ANSWERS = "removed", "near", "held", "answers"  # the page's tabs
_ANSWER_WORDS = {True: "Same", False: "Different", KEEP_ROW: "Keep"}


def examples_of(result: Duplicates | Pairs) -> Examples:
    return result._examples or Examples([], [], "the given texts", {})


def rules_of(result: Duplicates | Pairs) -> TextRules:
    return TextRules(result.summary.get("normalize", "standard"))


def roles_of(result: Duplicates | Pairs) -> tuple[str, str]:
    """Return the captions of a match's two sides, such as "Kept" and "Removed"."""
    if isinstance(result, TableLinks):
        return "Right", "Left"
    first, second = ("Kept", "Removed") if isinstance(result, Duplicates) else ("A", "B")
    return "Reference" if "against" in examples_of(result).settings else first, second


def is_containment(result: Duplicates | Pairs) -> bool:
    return METHODS[result.summary["method"]].share_of == "shorter"


def match_cards(
    result: Duplicates | Pairs,
    matches: Sequence[Match],
    form: AnswerForm | None = None,
    tab: str | None = None,
    held: Sequence[Match] = (),
) -> Iterator[Html]:
    """Yield a card for each match, with buttons if there is a `form`.

    The passages of the references in `held` are marked in their rows too.
    """
    is_dedupe, tied = isinstance(result, Duplicates), set(examples_of(result).tied)
    roles = (roles_of(result)[0], "Also kept") if tab == NEAR and is_dedupe else roles_of(result)
    references = defaultdict(list)
    for it in held:
        references[it.second.row].append(it.first.text)
    bodies = _bodies(result, matches, roles, references)
    for (a, b, similarity, distance, *_), (body, remark) in zip(matches, bodies, strict=True):
        heading = [tag("b", "", f"{rounded_down(similarity):.3f}"), " similarity"]
        if distance is not None and math.isfinite(distance):
            heading += [" · ", tag("b", "", f"{distance:.3f}"), " distance"]
        if b.row in tied and tab != HELD:
            heading, similarity = [tag("b", "", "Same"), " by your answers"], 1
        heading.append(remark)
        if (count := len(references.get(b.row, ()))) > 1:
            description = f"References in {shortened(b.id)}"
            label = f"holds {count:,} references"
            heading += [" · ", group_button(label, f"in{b.row}", description, HELD)]
        buttons = form and form.buttons(
            a.row, b.row, keep=is_dedupe and tab != NEAR, split=tab == REMOVED
        )
        header = (tag("span", "", heading), buttons) if form else heading
        group = f"{a.row} in{b.row}" if tab == HELD else a.row
        yield card(header, body, level=int(hundredths(similarity)), group=group, tab=tab)


def answer_cards(result: Duplicates | Pairs, form: AnswerForm) -> Iterator[Html]:
    """Yield a card for each decision that the run was given, with its texts while they last."""
    matches, (first_role, second_role) = examples_of(result).answered, roles_of(result)
    if isinstance(result, Duplicates):
        first_role, second_role = first_role.replace("Kept", "Row"), "Row"
    bodies: dict[tuple[int | None, int], Html] = {}
    for it, (body, _) in zip(matches, _bodies(result, matches, (first_role, second_role), {})):  # noqa: B905
        bodies[it.first.row, it.second.row] = bodies[None, it.second.row] = body
    for (first, second), (a, b, answer, place) in form.given.items():
        heading = ["You answered ", tag("b", "", _ANSWER_WORDS[answer])]
        if first is None:
            heading += [" for ", isolated(b)]
        names = join(named(first_role, a), " · ") if a else None, named(second_role, b)
        body = bodies.get((first, second)) or tag("div", "side caption", names)
        header = tag("span", "", heading, title=shortened(place)), form.buttons(first, second)
        yield card(header, body, tab=ANSWERS)


def _bodies(
    result: Duplicates | Pairs,
    matches: Sequence[Match],
    roles: tuple[str, str],
    references: dict[int, list[str]],
) -> Iterator[tuple[Html, str]]:
    """Yield each match's marked texts, and a remark on how they differ for its heading."""
    rules, is_verbatim = rules_of(result), METHODS[result.summary["method"]].verbatim
    both = (("", "") if it.fields else (it.first.text, it.second.text) for it in matches)
    passages = find_all_passages(both, rules)
    turn = -1 if isinstance(result, TableLinks) else 1  # a link's second row is the left one
    for match, a, (in_a, in_b) in zip(matches, first_sides(result, matches), passages, strict=True):
        b = match.second
        is_whole = a.end == a.size and b.end == b.size and not (a.start or b.start)
        remark = " · identical" * (is_whole and a.text == b.text)
        if match.fields:
            fields = [(name, left, right) for name, right, left in match.fields]
            sides = field_table([named(roles[1], b.id), named(roles[0], a.id)], fields, rules)
            yield join(sides, reasons(match.reasons_for, match.reasons_against)), remark
            continue
        if is_containment(result):
            if len(texts := references.get(b.row, ())) > 1:
                more = find_all_passages(((it, b.text) for it in texts[:_MARKED_REFERENCES]), rules)
                in_b = shared_with_any([in_b, *(own for _, own in more)])
            shown = marked_shared(a.text, in_a), marked_shared(b.text, in_b)
        else:
            is_unmarked = all(it.shared for it in (*in_a, *in_b))
            if a.text != b.text and (is_verbatim or (is_unmarked and is_whole)):
                in_a, in_b = find_verbatim_passages(a.text, b.text)
                remark = " · the same words, but not identical" * (is_unmarked and is_whole)
            shown = (
                marked(a.text, in_a, other_is_cut=b.end < b.size),
                marked(b.text, in_b, other_is_cut=a.end < a.size),
            )
        captions = _caption(roles[0], a), _caption(roles[1], b)
        sides = tag("div", "sides", map(side, captions[::turn], shown[::turn], ("first", "second")))
        yield join(sides, reasons(match.reasons_for, match.reasons_against)), remark


def first_sides(result: Duplicates | Pairs, matches: Sequence[Match]) -> list[Excerpt]:
    """Return the matches' first excerpts, with a numbered reference named by its own file."""
    items = result.summary.get("references", {}).get("items", ())
    names = {item["position"]: with_file(item) for item in items if "position" in item}
    return [it.first._replace(id=names.get(it.first.row, it.first.id)) for it in matches]


def _caption(role: str, excerpt: Excerpt) -> Html:
    start, end, size = excerpt.start, excerpt.end, excerpt.size
    part = f" · only bytes {start + 1:,} to {end:,} of {size:,}" if end - start < size else None
    return join(named(role, excerpt.id), part)
