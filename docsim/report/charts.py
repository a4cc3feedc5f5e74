"""Small charts as SVG, placed in percentages so that they fit any width."""

from collections.abc import Mapping

import numpy as np

from docsim.core.arrays import Array
from docsim.report.markup import Html, tag
from docsim.report.rounding import hundredths

_OFF_SCALE = 4  # times the tallest other column
_TOP, _HEIGHT, _AXIS = 20, 110, 22
_LONGEST_BAR = 80  # per cent, which leaves room for its figure


def count_hundredths(scores: Array, least: float) -> dict[int, int]:
    """How many scores fall in each hundredth, from `least` or the lowest score up to 1."""
    levels = hundredths(scores)
    lowest = int(levels.min(initial=int(hundredths(least))))
    counts = np.bincount(levels - lowest, minlength=101 - lowest)
    return dict(enumerate(counts.tolist(), lowest))


def histogram(counts: Mapping[int, int], description: str) -> Html:
    """Columns for `count_hundredths`."""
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


def bars(counts: Mapping[str, int]) -> Html:
    """A bar and a figure for each name."""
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
