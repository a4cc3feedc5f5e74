"""Texts in the terminal, with what differs between two of them marked."""

import re
import shutil
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from docsim.errors import printable

if TYPE_CHECKING:
    from rich.text import Text

    from docsim.explain.passages import Passage

_COLOURS = ("red", "green")
_WHITE_SPACE = re.compile(r"\s+")


def page_width() -> int:
    """Return the width of a line: the terminal's, up to 100 columns."""
    return min(shutil.get_terminal_size().columns, 100) if sys.stdout.isatty() else 100


def heading(title: str, remark: str = "") -> None:
    """Write a section's heading, with a dim remark after it."""
    aside = click.style(f"  {remark}", dim=True) if remark else ""
    click.echo(f"\n{click.style(title, bold=True)}{aside}")


def marked(
    text: str,
    passages: Sequence["Passage"],
    side: int,
    *,
    context: int,
    most: int,
    opening: int = 0,
) -> "Text":
    """Return a text on one line, with its differing passages coloured and in brackets.

    A long passage keeps `context` characters at each end. Passages beyond `most` characters in all
    are left out. If the text starts with a shared passage, that keeps its first `opening` ones.
    """
    from rich.text import Text

    line = Text()
    for start, end, shared in passages:
        if len(line) > most:
            line.append(f" … and {len(text) - start:,} more characters", "dim")
            break
        piece = _WHITE_SPACE.sub(" ", text[start:end])
        piece = piece.lstrip() if start == 0 else piece
        piece = piece.rstrip() if end == len(text) else piece
        if not shared:
            line.append(
                f"[{printable(_shortened(piece, 3 * context, 3 * context))}]", _COLOURS[side]
            )
        elif len(passages) == 1:
            line.append(printable(_shortened(piece, most, 0)))
        else:
            kept = (context if start else opening, context * (end < len(text)))
            line.append(printable(_shortened(piece, *kept)))
    return line


def print_beside(label: str, text: "Text", *, lines: int | None = None) -> None:
    """Write a text after a label, wrapped under its own start and cut off after some lines."""
    from rich.cells import cell_len
    from rich.console import Console
    from rich.text import Text

    console, indent = Console(width=page_width()), cell_len(label)
    width = max(page_width() - indent - 1, 10)
    wrapped = list(text.wrap(console, width))
    for number, line in enumerate(wrapped[:lines]):
        line.rstrip()
        if number + 1 == lines and len(wrapped) > lines:
            line.append("…")
        opening = Text.assemble((" " * indent if number else label, "dim"))
        # Printing by itself, rich would take a closed pipe for a failure.
        with console.capture() as styled:
            console.print(opening + line, soft_wrap=True)
        click.echo(styled.get(), nl=False)


def _shortened(piece: str, head: int, tail: int) -> str:
    """Shorten a text to its head and tail, cutting between words where it can."""
    if len(piece) <= head + tail + 12:
        return piece
    opening, closing = piece[:head], piece[len(piece) - tail :]
    opening, closing = opening.rpartition(" ")[0] or opening, closing.partition(" ")[2] or closing
    return " ".join(filter(None, [opening, "…", closing]))
