"""Cards, which each show one match or mistake as two marked texts, and the list that holds them."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from docsim.report.markup import Html, isolated, join, shortened, tag

if TYPE_CHECKING:
    from docsim.explain.passages import Passage
    from docsim.text.rules import TextRules

# The budget for a page's cards. The rest of a page takes at most about half a megabyte.
CARD_BYTES = 4_500_000

MAX_UNLISTED = 20_000
_UNLISTED_BYTES = 150_000
_ID_WIDTH = 2000  # a long id, such as a URL, may differ from others only at its end
_CONTEXT = 120  # characters that stay in view on each side of a difference
_MIN_FOLDED = 200  # fewer characters are not worth folding away
_SPACE = re.compile(r"\s")


def card(
    heading: Any, *body: Html | None, level: int = 0, group: object = None, tab: str | None = None
) -> Html:
    """Render a card, with the attributes by which `card_list` filters it.

    Args:
        level: its score in hundredths, for the slider.
        group: the groups of the `group_button`s that select it, with spaces between them.
        tab: the only tab under which it is listed, if any.
    """
    header = tag("header", "", heading)
    return tag("article", "card", header, body, data_level=level, data_group=group, data_tab=tab)


def side(caption: Any, text: Html, classes: str) -> Html:
    """Render one half of a card: a caption above a text."""
    return tag("div", f"side {classes}", tag("div", "caption", caption), text)


def field_table(
    captions: Sequence[Html], fields: Sequence[tuple[str, str, str]], rules: "TextRules"
) -> Html:
    """Render two records side by side: a row for each field's name and its two values.

    Differing words are marked, unless one record lacks the field.
    """
    from docsim.explain.passages import find_all_passages

    filled = [field for field in fields if any(field[1:])]
    rows = [tag("tr", "", tag("td"), (tag("th", "caption", it, scope="col") for it in captions))]
    found = find_all_passages((field[1:] for field in filled), rules)
    for (name, *values), passages in zip(filled, found, strict=True):
        texts = (
            marked(text, [it if all(values) else it._replace(shared=True) for it in own])
            for text, own in zip(values, passages, strict=True)
        )
        cells = (tag("td", kind, it) for kind, it in zip(("first", "second"), texts, strict=True))
        rows.append(tag("tr", "", tag("th", "caption", isolated(name), scope="row"), cells))
    return tag("table", "fields", tag("tbody", "", rows))


def named(role: str, id: Any) -> Html:
    """Render a caption such as `Kept t001`, whose id the list's filter can find."""
    return join(tag("span", "role", role), " ", isolated(id, _ID_WIDTH, "name"))


def reasons(pro: Sequence[str], contra: Sequence[str]) -> Html | None:
    """Render the reasons for and against a match. Returns None if the method gives none."""
    lines = [
        tag("p", "", tag("span", "role", label), " ", "; ".join(words))
        for label, words in (("For:", pro), ("Against:", contra))
        if words
    ]
    return tag("div", "reasons", lines) if lines else None


def group_button(label: Any, group: object, description: str, tab: str | None = None) -> Html:
    """Render a button that narrows the list to one group's cards under `tab`, or the first."""
    attributes = {"data_group": group, "data_opens": tab, "title": description}
    return tag("button", "link", label, type="button", **attributes)


def card_list(
    cards: Iterable[Html],
    *,
    score: str | None,
    lowest: int = 0,
    tabs: Sequence[tuple[str, str, Html | None]] = (),
    unlisted: Iterable[Any] = (),
    omitted: int = 0,
) -> Html:
    """Render cards under a text filter and, if `score` names their measure, a slider.

    Each of `tabs` is a name, a label and a remark; the slider applies to the first tab.
    `omitted` counts the rows that have no card, and `unlisted` has the first of their ids, so that
    the filter can say so. assets/page.js drives the controls.
    """
    names = [shortened(id, _ID_WIDTH) for id in unlisted]
    known = names[: len(fitting((join(name, "\n") for name in names), _UNLISTED_BYTES))]
    buttons = [tag("button", "", label, type="button", data_tab=name) for name, label, _ in tabs]
    search = tag("input", id="filter", type="search", placeholder="Words or an id", dir="auto")
    slider = tag("input", id="slider", type="range", min=lowest, max=100, value=lowest)
    controls = [
        tag("div", "tabs", buttons, role="group", aria_label="What to list") if tabs else None,
        tag("label", "", "Filter", search),
        score and tag("label", "", f"{score} at least", slider, tag("output", id="least")),
        tag("button", id="group", type="button", title="Show all again", hidden=""),
        tag("p", "note", id="status", role="status"),
    ]
    return join(
        tag("div", "controls", controls, id="controls", hidden=""),
        (tag("div", "remark", remark, data_tab=name) for name, _, remark in tabs),
        tag("div", "", cards, id="cards"),
        tag("div", "", "\n".join(known), id="unlisted", data_more=omitted - len(known), hidden=""),
        tag("button", "", "Show more", id="more", type="button", hidden=""),
    )


def fitting(parts: Iterable[Html], budget: int) -> list[Html]:
    """Return as many of the leading parts as fit in `budget` bytes."""
    taken = []
    for part in parts:
        budget -= len(part.encode())
        if budget < 0:
            break
        taken.append(part)
    return taken


def marked(text: str, passages: Sequence["Passage"], *, other_is_cut: bool = False) -> Html:
    """Render a text with its differing passages marked and its long shared ones folded away.

    With `other_is_cut`, a difference at the end is not marked: the other text may continue with it.
    """
    pieces: list[Any] = []
    for start, end, shared in passages:
        if shared:
            pieces += _folded(text, start, end, "shared")
        elif other_is_cut and end == len(text):
            pieces.append(tag("span", "unjudged", text[start:end]))
        else:
            pieces.append(tag("mark", "blank" * text[start:end].isspace(), text[start:end]))
    return tag("div", "text", pieces, dir="auto")


def marked_shared(text: str, passages: Sequence["Passage"]) -> Html:
    """Render a text with its shared passages marked and its long differing ones folded away."""
    pieces: list[Any] = []
    for start, end, shared in passages:
        if shared:
            pieces.append(tag("mark", "", text[start:end]))
        else:
            pieces += _folded(text, start, end, "other")
    return tag("div", "text", pieces, dir="auto")


def _folded(text: str, start: int, end: int, kind: str) -> list[str]:
    """Render `text[start:end]` with its middle in a closed `<details>`, if it is long enough."""
    passage, is_first, is_last = text[start:end], start == 0, end == len(text)
    head = _word_end(passage, _CONTEXT * (2 if is_first and is_last else 1))
    tail = len(passage) if is_last else _word_end(passage, len(passage) - _CONTEXT)
    if tail - head < _MIN_FOLDED:
        return [passage]
    # The label is drawn by the style sheet, so that it is neither copied nor found with the text.
    summary = tag("summary", aria_label=f"{tail - head:,} {kind} characters")
    return [passage[:head], tag("details", "", summary, passage[head:tail]), passage[tail:]]


def _word_end(text: str, position: int) -> int:
    """Return the offset of the next space, or `position` itself if no space is near."""
    space = _SPACE.search(text, position, position + 20)
    return space.start() if space else position
