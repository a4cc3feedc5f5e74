"""What every page has: the document around it, and a list of cards with its controls."""

import base64
import hashlib
from collections.abc import Iterable
from typing import Any

from docsim.report.markup import Html, asset, join, shortened, tag
from docsim.version import __version__

# All else on a page has a bounded size, of at most about half a megabyte.
CARD_BYTES = 4_300_000


def document(kind: str, subject: str, *body: Html | None) -> Html:
    """A page that can load nothing, and run nothing but our own script."""
    style, script = join(asset("parts.css"), asset("page.css")), asset("page.js")
    policy = (
        f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),  # or browsers would ask the server for one
        tag("title", "", f"{kind}: {shortened(subject)}"),
        tag("style", "", style),
    ]
    title = tag("h1", "", f"{kind} ", tag("bdi", "", shortened(subject, 200)))
    footer = tag("footer", "note", f"Made by docsim {__version__}. This page holds your texts.")
    main = tag("main", "docsim", title, body, footer)
    parts = tag("head", "", head), tag("body", "", main, tag("script", "", script))
    return join(Html("<!doctype html>"), tag("html", "", parts, lang="en"))


def card(heading: Any, *body: Html | None, level: int = 0, group: object = None) -> Html:
    """`level` is its score in hundredths, for the slider; a `group_button` picks its `group`."""
    header = tag("header", "", heading)
    return tag("article", "card", header, body, data_level=level, data_group=group)


def group_button(label: Any, group: object, description: str) -> Html:
    """Narrows the list to the cards of a group."""
    return tag("button", "link", label, type="button", data_group=group, title=description)


def card_list(cards: Iterable[Html], *, score: str | None, lowest: int = 0) -> Html:
    """Cards under a text filter and, if they have a `score`, a slider. page.js works them."""
    search = tag("input", id="filter", type="search", placeholder="Words or an id", dir="auto")
    slider = tag("input", id="slider", type="range", min=lowest, max=100, value=lowest)
    controls = [
        tag("label", "", "Filter", search),
        score and tag("label", "", f"{score} at least", slider, tag("output", id="least")),
        tag("button", id="group", type="button", title="Show all again", hidden=""),
        tag("p", "note", id="status", role="status"),
    ]
    return join(
        tag("div", "controls", controls, id="controls", hidden=""),
        tag("div", "", cards, id="cards"),
        tag("button", "", "Show more", id="more", type="button", hidden=""),
    )


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
