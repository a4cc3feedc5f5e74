"""The parts of pages and notebook views: figures, tables, sections and charts.

assets/parts.css styles them. Charts are SVG, laid out in percentages so that they fit any width.
Scores are shown rounded down, so that none seems to reach a threshold that it misses.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.report.markup import Html, isolated, tag

_SLACK = 1e-6  # the error of float32

_CELL_WIDTH = 240
_LONG_CELL = 60
_HEADINGS = {"macro_f1": "macro F1", "mae": "MAE", "rmse": "RMSE", "r2": "R²"}

_OFF_SCALE = 4  # a column at 1 that is this many times the next tallest is cut off
_TOP, _HEIGHT, _AXIS = 20, 110, 22  # a histogram's top margin, columns and axis, in pixels
_Y_LABELS, _LAST_TICK = 11, 95  # where a curve starts and ends, in per cent of the width
_LONGEST_BAR = 80  # per cent of the width, which leaves room for the bar's count


def hundredths(scores: Array | float) -> Array:
    """Round scores down to whole hundredths, as integers. Only a full score gives 100."""
    return np.asarray(np.floor(100 * np.add(scores, _SLACK, dtype=np.float64)), np.int64)


def rounded_down(score: float) -> float:
    """Round a score down to three decimal places."""
    return math.floor(1000 * (score + _SLACK)) / 1000


def figure(value: Any) -> str:
    """Format a number with thousands separators, and a float to three places. NaN is blank."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:,.3f}"
    return f"{value:,}"


def tiles(figures: Mapping[str, Any]) -> Html:
    """Render headline figures under their names, skipping any that is None."""
    given = {name: it for name, it in figures.items() if it is not None}
    texts = {name: it if isinstance(it, str) else figure(it) for name, it in given.items()}
    return _definitions("tiles", texts)


def facts(settings: Mapping[str, Any]) -> Html:
    """Render settings on one line, skipping any that is None."""
    texts = {_heading(name): _fact(it) for name, it in settings.items() if it is not None}
    return _definitions("facts", texts)


def note(*children: Any) -> Html:
    """Render a paragraph of secondary text."""
    return tag("p", "note", *children)


def left_out(shown: int, total: int, things: str, remedy: str) -> Html | None:
    """Render the note "Showing 5 of 80 things". Returns None if all are shown."""
    return note(f"Showing {shown:,} of {total:,} {things}. {remedy}") if shown < total else None


def table(rows: Sequence[Mapping[str, Any]], *, names: Iterable[str] = ()) -> Html | None:
    """Render rows that have the same keys as a table. Returns None if there are no rows.

    Numbers are formatted, except in columns of ids or labels; `names` lists further such columns.
    """
    if not rows:
        return None
    names = {"id", "label", "prediction", *names}
    kinds = {
        key: _column_class([row[key] for row in rows], is_name=key in names) for key in rows[0]
    }
    head = (tag("th", kind, _heading(key), scope="col") for key, kind in kinds.items())
    body = (tag("tr", "", (_cell(row[key], kind) for key, kind in kinds.items())) for row in rows)
    return wide_table(head, body)


def wide_table(headings: Iterable[Html], rows: Iterable[Html], classes: str = "") -> Html:
    """Render `<th>` headings and `<tr>` rows as a table that scrolls sideways if it is wide."""
    parts = tag("thead", "", tag("tr", "", headings)), tag("tbody", "", rows)
    return tag("div", "scrolling", tag("table", classes, parts))


def section(title: str, *children: Html | None, classes: str = "") -> Html | None:
    """Render a titled section. Returns None if all its children are empty."""
    return tag("section", classes, tag("h2", "", title), children) if any(children) else None


def count_hundredths(scores: Array, least: float) -> dict[int, int]:
    """Count the scores in each hundredth, from `least` or the lowest score up to 1."""
    levels = hundredths(scores)
    lowest = int(levels.min(initial=int(hundredths(least))))
    counts = np.bincount(levels - lowest, minlength=101 - lowest)
    return dict(enumerate(counts.tolist(), lowest))


def histogram(counts: Mapping[int, int], description: str) -> Html:
    """Draw the counts of `count_hundredths` as a column chart."""
    most, width, floor = max(*counts.values(), 1), 100 / len(counts), _TOP + _HEIGHT
    # Copies often outnumber all else, and would flatten the part that people came to see.
    near = max((count for level, count in counts.items() if level < 100), default=0)
    most = near if 0 < _OFF_SCALE * near < most else most
    step = next(step for step in (1, 2, 5, 10, 20, 50) if len(counts) <= 7 * step)
    shapes = [
        tag("line", "grid", x2="100%", y1=_TOP, y2=_TOP),
        tag("text", "", f"{most:,}", y=_TOP - 6),
    ]
    if counts[100] > most:
        label = f"{counts[100]:,} at 1, off the scale ↑"
        shapes.append(tag("text", "", label, x="100%", y=_TOP - 6, text_anchor="end"))
    for place, (level, count) in enumerate(counts.items()):
        height = max(2, round(_HEIGHT * min(count / most, 1))) if count else 0
        shapes.append(
            tag(
                "rect",
                "",
                tag("title", "", f"{level / 100:.2f}: {count:,}"),
                x=f"{(place + 0.08) * width:.2f}%",
                width=f"{0.84 * width:.2f}%",
                y=floor - height,
                height=height,
                data_level=level,
                data_count=count,
            )
        )
        if level % step == 0:
            middle = f"{(place + 0.5) * width:.2f}%"
            shapes.append(tag("text", "tick", f"{level / 100:g}", x=middle, y=floor + _AXIS - 5))
    shapes.append(tag("line", "", x2="100%", y1=floor, y2=floor))
    return tag("svg", "chart", shapes, height=floor + _AXIS, role="img", aria_label=description)


def share_curve(points: Sequence[tuple[float, float, str]], description: str) -> Html:
    """Draw one share against another, from points of x, y and a caption. The y-axis ends at 1."""
    lowest = min(y for _, y, _ in points)
    span = next((it for it in (0.02, 0.04, 0.1, 0.2, 0.4, 0.6) if lowest >= 1 - it), 1)

    def place(x: float, y: float) -> tuple[str, float]:
        across = _Y_LABELS + (_LAST_TICK - _Y_LABELS) * x
        return f"{across:.2f}%", round(_TOP + _HEIGHT * (1 - y) / span, 1)

    shapes = []
    for level in (1, 1 - span / 2, 1 - span):
        (left, y), (right, _) = place(0, level), place(1, level)
        shapes.append(tag("line", "grid", x1=left, x2=right, y1=y, y2=y))
        shapes.append(tag("text", "", f"{level:.0%}", x=left, dx=-6, y=y + 4, text_anchor="end"))
    floor = _TOP + _HEIGHT + _AXIS
    for share in (0, 0.25, 0.5, 0.75, 1):
        shapes.append(tag("text", "tick", f"{share:.0%}", x=place(share, 1)[0], y=floor - 3))
    places = [place(x, y) for x, y, _ in points]
    for (x1, y1), (x2, y2) in pairwise(places):
        shapes.append(tag("line", "curve", x1=x1, y1=y1, x2=x2, y2=y2))
    for (x, y), (*_, caption) in zip(places, points, strict=True):
        shapes.append(tag("circle", "", tag("title", "", caption), cx=x, cy=y, r=2.5))
    return tag("svg", "chart", shapes, height=floor, role="img", aria_label=description)


def bars(counts: Mapping[str, int]) -> Html:
    """Draw a horizontal bar, with its count, for each name."""
    most = max(*counts.values(), 1)
    rows = []
    for name, count in counts.items():
        width = f"{max(_LONGEST_BAR * count / most, 0.5) if count else 0:.1f}%"
        shapes = (
            tag("rect", width=width, height=16),
            tag("text", "", f"{count:,}", x=width, dx=6, y=12),
        )
        rows += [tag("span", "", name), tag("svg", "chart", shapes, height=16)]
    return tag("div", "bars", rows)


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


def _column_class(values: list[Any], *, is_name: bool) -> str:
    """Return the CSS class of a table column: `number`, `prose` or none."""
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
