"""The pieces that pages and notebook views are both made of; assets/parts.css styles them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from os import PathLike
from typing import Any

from docsim.report.markup import Html, isolated, tag

_CELL_WIDTH = 240
_LONG_CELL = 60
_HEADINGS = {"macro_f1": "macro F1", "mae": "MAE", "rmse": "RMSE", "r2": "R²"}


def figure(value: Any) -> str:
    """A number for people."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:,.3f}"
    return f"{value:,}"


def tiles(figures: Mapping[str, Any]) -> Html:
    """Headline figures under their names. None is left out."""
    return _definitions(
        "tiles",
        {
            name: value if isinstance(value, str) else figure(value)
            for name, value in figures.items()
            if value is not None
        },
    )


def facts(settings: Mapping[str, Any]) -> Html:
    """Settings in a line. None is left out."""
    return _definitions(
        "facts",
        {_heading(name): _fact(it) for name, it in settings.items() if it is not None},
    )


def note(*children: Any) -> Html:
    return tag("p", "note", *children)


def left_out(shown: int, total: int, things: str, remedy: str) -> Html | None:
    """A note that only some are shown, if that is so."""
    return note(f"Showing {shown:,} of {total:,} {things}. {remedy}") if shown < total else None


def table(rows: Sequence[Mapping[str, Any]], *, names: Iterable[str] = ()) -> Html | None:
    """Rows with the same keys. Numbers are formatted, but in the columns `names`, which are ids."""
    if not rows:
        return None
    names = {"id", "label", "prediction", *names}
    kinds = {key: _kind([row[key] for row in rows], is_name=key in names) for key in rows[0]}
    head = (tag("th", kind, _heading(key), scope="col") for key, kind in kinds.items())
    body = (tag("tr", "", (_cell(row[key], kind) for key, kind in kinds.items())) for row in rows)
    return scrolling(
        tag("table", "", tag("thead", "", tag("tr", "", head)), tag("tbody", "", body))
    )


def scrolling(wide: Html) -> Html:
    return tag("div", "scrolling", wide)


def section(title: str, *children: Html | None, classes: str = "") -> Html | None:
    """Nothing if there is nothing to put in it."""
    return tag("section", classes, tag("h2", "", title), children) if any(children) else None


def _heading(key: str) -> str:
    return _HEADINGS.get(key, key.replace("_", " "))


def _definitions(classes: str, items: Mapping[str, str]) -> Html:
    pairs = (tag("div", "", tag("dt", "", key), tag("dd", "", it)) for key, it in items.items())
    return tag("dl", classes, pairs)


def _fact(value: Any) -> Html:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    elif isinstance(value, float):
        value = f"{value:g}"
    elif not isinstance(value, str | Real | PathLike):
        value = "your own"  # word vectors, stop words or an encoder
    return isolated(value)


def _kind(values: list[Any], *, is_name: bool) -> str:
    if is_name:
        return ""
    if all(isinstance(value, Real | None) for value in values):
        return "number"
    is_long = any(type(value) is str and len(value) > _LONG_CELL for value in values)
    return "prose" if is_long else ""


def _cell(value: Any, kind: str) -> Html:
    if isinstance(value, Html) or value is None:
        return tag("td", kind, value)
    if kind == "number":
        return tag("td", kind, figure(value))
    return tag("td", kind, isolated(value, _CELL_WIDTH if kind else _LONG_CELL))
