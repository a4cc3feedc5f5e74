"""Building HTML. Every string is escaped unless it is `Html`, so users' text stays text."""

import base64
import hashlib
import html
import re
from functools import cache
from importlib.resources import files
from typing import Any

from docsim.io.arrow import as_text
from docsim.version import __version__

# Control characters, direction overrides and lone surrogates.
_HIDDEN = re.compile(r"[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f\u202d\u202e\ud800-\udfff]")
_VOID = ("input", "meta", "link")
_NAME_WIDTH = 80


class Html(str):
    """A string of markup, which is not escaped again."""

    __slots__ = ()


def join(*children: Any) -> Html:
    """Concatenate texts, markup and iterables of them. Texts are escaped, and None is skipped."""
    return Html("".join(map(_markup, children)))


def tag(name: str, classes: str = "", /, *children: Any, **attributes: Any) -> Html:
    """Build an element. `aria_label` becomes `aria-label`; an attribute that is None is omitted."""
    opening = f'{name} class="{classes}"' if classes else name
    for key, value in attributes.items():
        if value is not None:
            opening += f' {key.replace("_", "-")}="{html.escape(visible(str(value)))}"'
    return Html(f"<{opening}>" if name in _VOID else f"<{opening}>{join(*children)}</{name}>")


def visible(text: str) -> str:
    """Spell out the characters that are invisible or could disguise a text, as in `\\x1b`."""
    return _HIDDEN.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def shortened(value: Any, width: int = _NAME_WIDTH) -> str:
    """Return a text, an id or a label on one line, cut to `width` characters."""
    text = "" if value is None else as_text(value)
    line = " ".join(text[: 4 * width].split())
    is_whole = len(line) <= width and len(text) <= 4 * width
    return visible(line if is_whole else line[: width - 1] + "…")


def isolated(value: Any, width: int = _NAME_WIDTH, classes: str = "") -> Html:
    """Render a user's value so that its writing direction does not affect its surroundings."""
    return tag("bdi", classes, shortened(value, width))


@cache
def asset(name: str) -> Html:
    """Read a style sheet or a script from the folder `assets`."""
    return Html((files("docsim.report") / "assets" / name).read_text(encoding="utf-8"))


def document(kind: str, subject: str, *body: Html | None) -> Html:
    """Wrap `body` in a report's page, with its heading, its footer and the reports' script."""
    style = join(asset("parts.css"), asset("page.css"))
    script = join(asset("page.js"), asset("decisions.js"))
    title = tag("h1", "", f"{kind} ", tag("bdi", "", shortened(subject, 200)))
    footer = tag("footer", "note", f"Made by docsim {__version__}. This page holds your texts.")
    main = tag("main", "docsim", title, body, footer)
    return sealed_page(f"{kind}: {shortened(subject)}", style, script, main)


def sealed_page(title: str, style: Html, script: Html, *body: Html) -> Html:
    """Wrap `body` in a whole HTML page, which can load nothing and run only `script`."""
    policy = (
        f"default-src 'none'; style-src {_policy_hash(style)}; script-src {_policy_hash(script)}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),  # or browsers would ask the server for one
        tag("title", "", title),
        tag("style", "", style),
    ]
    parts = tag("head", "", head), tag("body", "", body, tag("script", "", script))
    return join(Html("<!doctype html>"), tag("html", "", parts, lang="en"))


def _markup(child: Any) -> str:
    if isinstance(child, Html):
        return child
    if isinstance(child, str):
        return html.escape(visible(child), quote=False)
    return "" if child is None else join(*child)


def _policy_hash(source: str) -> str:
    """Return the hash by which a Content-Security-Policy allows an inline style or script."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
