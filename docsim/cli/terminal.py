"""Messages, summaries, tables and progress bars. Whatever users wrote stays plain text here."""

import io
import json
import os
import shutil
import sys
import textwrap
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

import click

from docsim.core.monitor import Advance, Monitor
from docsim.errors import is_closed_pipe, printable, with_flags

if TYPE_CHECKING:
    from rich.progress import Progress

_LABEL_COLOURS = {"Error": "red", "Warning": "yellow"}
_SECONDS_BEFORE_BAR = 0.7


def _wrapped(line: str, indent: int, stream: TextIO) -> str:
    """Make a line printable, and on a terminal wrap it with a hanging indent."""
    if not stream.isatty():
        return printable(line)
    return textwrap.fill(
        printable(line),
        shutil.get_terminal_size().columns,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def say(message: str, *, label: str | None = None) -> None:
    """Write a message to standard error, after a label such as `Error`."""
    prefix = click.style(f"{label}: ", fg=_LABEL_COLOURS.get(label), bold=True) if label else ""
    try:
        click.echo(prefix + printable(message), file=sys.stderr)
    except OSError as error:
        if not is_closed_pipe(error):
            raise
        silence(sys.stderr)  # nobody reads the messages, but the results are still wanted


def write_utf8(stream: TextIO) -> None:
    """Make a redirected stream write UTF-8, where Windows would use a code page.

    A terminal's encoding, or one that the user has named, stays, and escapes what it lacks.
    """
    if isinstance(stream, io.TextIOWrapper):
        stays = stream.isatty() or os.environ.get("PYTHONIOENCODING")
        stream.reconfigure(encoding=None if stays else "utf-8", errors="backslashreplace")


def silence(stream: TextIO) -> None:
    """Discard what is still written to a closed pipe, such as Python's own flush on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def count_of(count: int, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun, such as `1 cluster` or `2,048 clusters`."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def print_summary(
    outcome: str,
    seconds: float,
    details: Iterable[tuple[str, object]] = (),
    *,
    width: int = 9,
    wrap_on: TextIO | None = None,
) -> None:
    """Write a run's outcome and time, and below it each detail after its name.

    A detail of None or `-` (standard output) is left out. The summary goes to standard error,
    unless `wrap_on` names a stream; on that, long lines are also wrapped if it is a terminal.
    """
    lines = [(f"{outcome} ({seconds:.1f} s)", 2)]
    lines += [
        (f"  {name:<{width}}{it}", width + 2) for name, it in details if it not in (None, "-")
    ]
    write = say if wrap_on in (None, sys.stderr) else click.echo
    for line, indent in lines:
        write(_wrapped(line, indent, wrap_on) if wrap_on else line)


def print_json(summary: Mapping[str, Any]) -> None:
    """Write a summary to standard output as one JSON object."""
    click.echo(json.dumps(summary, allow_nan=False))


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[object]], *, title: str | None = None
) -> None:
    """Write a table for people to standard output. Numbers are formatted and right-aligned."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        numeric = all(isinstance(row[index], int | float | None) for row in rows)
        table.add_column(Text(printable(name)), justify="right" if numeric else "left")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    console = Console(width=None if sys.stdout.isatty() else 160)
    with console.capture() as drawn:  # rich would turn a closed pipe into exit code 1
        if title:
            console.print(Text(printable(title), style="bold"))
        console.print(table)
    click.echo(drawn.get(), nl=False)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3f}"
    return "" if value is None else printable(str(value))


class Terminal(Monitor):
    """The command line's monitor: it prints warnings, and shows a bar for each long stage."""

    def __init__(self) -> None:
        self._showing_stage = False
        self._told_of_compiling = False

    def compiling(self, signature: str, *, will_be_cached: bool) -> None:
        if not self._told_of_compiling:
            self._told_of_compiling = True
            remedy = (
                "later runs" if will_be_cached else "set NUMBA_CACHE_DIR to a writable folder to"
            )
            say(f"Compiling for this machine; {remedy} skip this wait.")

    def warn(self, message: str) -> None:
        say(with_flags(message), label="Warning")

    @contextmanager
    def stage(self, name: str, total: float | None) -> Iterator[Advance]:
        if self._showing_stage or not sys.stderr.isatty():
            yield lambda _amount: None
            return
        self._showing_stage = True
        bar = _DelayedBar(name, total)
        try:
            yield bar.advance
        finally:
            bar.close()
            self._showing_stage = False


class _DelayedBar:
    """A bar that appears after a moment, so that short runs neither flicker nor load rich."""

    def __init__(self, name: str, total: float | None) -> None:
        self._done = 0.0
        self._progress: Progress | None = None
        self._timer = threading.Timer(_SECONDS_BEFORE_BAR, self._show, (name, total))
        self._timer.start()

    def advance(self, amount: float) -> None:
        self._done += amount
        if self._progress:
            self._progress.update(self._progress.task_ids[0], completed=self._done)

    def close(self) -> None:
        self._timer.cancel()
        self._timer.join()
        if self._progress:
            self._progress.stop()

    def _show(self, name: str, total: float | None) -> None:
        from rich import progress
        from rich.console import Console

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=Console(file=sys.stderr),
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task(printable(name), total=total)
        self._progress = bar
        self.advance(0)
        bar.start()
