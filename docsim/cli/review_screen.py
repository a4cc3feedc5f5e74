"""`docsim review` in a terminal: one question a screen, and one key an answer."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, zip_longest

import click
from rich.console import Console
from rich.control import Control
from rich.text import Text

from docsim.cli.passages import marked
from docsim.cli.terminal import count_of
from docsim.duplicates.review.questions import Question, clipped_texts
from docsim.duplicates.review.session import Review
from docsim.errors import UsageError, preview
from docsim.explain.passages import find_all_passages

_QUIT = ("q", "\x04")
_ACTIONS = {"y": "same", "n": "different", "s": "skip", "u": "undo", "q": "quit"}
_LINE_KEYS = {"\x1b[A": -1, "\x1bOA": -1, "k": -1, "\x1b[B": 1, "\x1bOB": 1, "j": 1}
_PAGE_KEYS = {"\x1b[5~": -1, "b": -1, "\x1b[6~": 1, " ": 1}
_MIN_WIDTH_FOR_COLUMNS, _MAX_WIDTH = 64, 180
_MAX_COMPARED, _MAX_SHOWN = 100_000, 12_000  # characters of each text
_CONTEXT = 100
# An arrow or a function key is one press, though it sends letters.
_KEY = re.compile(r"\x1b[\[O][0-9;]*.|\x1b.|.", re.DOTALL)
_WINDOWS_KEYS = {"H": "\x1b[A", "P": "\x1b[B", "I": "\x1b[5~", "Q": "\x1b[6~"}
_POLL_SECONDS = 0.25


def ask(review: Review, count: int) -> None:
    """Ask until there are `count` answers, no question is left, or the user quits."""
    console, done = Console(highlight=False), list[str]()  # the keys that undo can take back
    remark = ""
    with key_presses() as keys, console.screen(hide_cursor=False):
        while (answered := len(done) - done.count("s")) < count and (question := review.question):
            title = f"Question {answered + 1:,} of {count:,}{remark}"
            key = _wait_for_action(console, QuestionScreen(question, title), keys)
            if key in _QUIT:
                return
            if key != "u":
                review.skip() if key == "s" else review.answer(key == "y")
                done.append(key)
                remark = f" · last: {_ACTIONS[key]}"
            elif done:
                review.undo()
                remark = f" · undid: {_ACTIONS[done.pop()]}"
            else:
                remark = " · nothing to undo"


def _wait_for_action(console: Console, screen: "QuestionScreen", keys: Iterator[str]) -> str:
    """Show a question until the user presses an action's key, and return that key."""
    shown = None
    while True:
        if shown != (console.size, screen.top):
            _draw(console, screen.lines(console))
            shown = console.size, screen.top
        key = next(keys, "q")
        if key.lower() in (*_ACTIONS, *_QUIT):
            return key.lower()
        screen.top += _LINE_KEYS.get(key, 0) + _PAGE_KEYS.get(key, 0) * screen.room


def _draw(console: Console, lines: list[Text]) -> None:
    with console.capture() as drawn:
        console.control(Control.clear(), Control.home())
        console.print(Text("\n").join(lines), end="\n" * console.is_dumb_terminal, soft_wrap=True)
    sys.stdout.buffer.write(drawn.get().encode(sys.stdout.encoding, "replace"))
    sys.stdout.buffer.flush()


class QuestionScreen:
    """The screen of one question. It scrolls: `room` lines of the texts are in view from `top`."""

    def __init__(self, question: Question, title: str) -> None:
        self._question, self._title = question, title
        self._texts = clipped_texts(question, _MAX_COMPARED)
        self._fields = question._fields or [("", *self._texts)]
        self._passages = find_all_passages(field[1:] for field in self._fields)
        self.top = self.room = 0

    def lines(self, console: Console) -> list[Text]:
        """Return the screen's lines, cut to the console's size."""
        width, height = min(max(console.width - 1, 8), _MAX_WIDTH), console.height
        head = [Text(self._title, "bold"), Text()]
        head[0].truncate(width, overflow="ellipsis")
        foot = _key_lines(width)
        self.room = room = max(height - len(head) - len(foot) - 1, 1)
        fits = max(map(len, self._texts)) <= width * room
        body = self._body(console, width, _MAX_SHOWN) if fits else []
        if not 0 < len(body) <= room:
            body = self._body(console, width, _CONTEXT)
        # The texts matter more, so reasons go at their end, and scroll with them.
        body += self._reasons(console, width)
        self.top = max(min(self.top, len(body) - room), 0)
        below = len(body) - self.top - room
        more = Text(
            f"{count_of(below, 'more line')}: arrows or space" if below > 0 else "", "reverse"
        )
        more.truncate(width)
        return [*head, *body[self.top : self.top + room], more, *foot]

    def _body(self, console: Console, width: int, context: int) -> list[Text]:
        """Lay the fields out side by side, or one row above the other if that is too narrow."""
        has_columns = width >= _MIN_WIDTH_FOR_COLUMNS
        own_width, sides = (width - 3) // 2 if has_columns else width, []
        for side, id in enumerate((self._question.a, self._question.b)):
            name = Text(f"{'AB'[side]}  {preview(str(id), _MAX_WIDTH)}", "bold")
            name.truncate(own_width, overflow="ellipsis")
            sides.append([[name]])
            for (field, *values), passages in zip(self._fields, self._passages, strict=True):
                own = [it if all(values) else it._replace(shared=True) for it in passages[side]]
                text = marked(
                    values[side], own, side, context=context, most=_MAX_SHOWN, opening=context
                )
                text = Text.assemble((f"{preview(field, 40)}: ", "dim"), text) if field else text
                sides[side].append(list(text.wrap(console, own_width, overflow="fold")))
        if not has_columns:
            return [*chain(*sides[0]), Text(), *chain(*sides[1])]
        return [
            Text.assemble(left, " " * (own_width - left.cell_len), (" │ ", "dim"), right)
            for field in zip(*sides, strict=True)
            for left, right in zip_longest(*field, fillvalue=Text())
        ]

    def _reasons(self, console: Console, width: int) -> list[Text]:
        question = self._question
        sides = ("For", question.reasons_for), ("Against", question.reasons_against)
        lines = [f"{label}: {'; '.join(reasons)}" for label, reasons in sides if reasons]
        wrapped = [part for line in lines for part in Text(line, "dim").wrap(console, width)]
        return [Text(), *wrapped] if wrapped else []


def _key_lines(width: int) -> list[Text]:
    """Return the legend of the keys, wrapped between its entries."""
    lines = [Text()]
    for key, action in _ACTIONS.items():
        item = Text.assemble((key, "bold"), f" {action}")
        if lines[-1] and len(lines[-1]) + 3 + len(item) > width:
            lines.append(Text())
        lines[-1].append_text(Text("   " if lines[-1] else "") + item)
    return lines


@contextmanager
def key_presses() -> Iterator[Iterator[str]]:
    """Read single key presses until the terminal closes. An empty key means a pause.

    Keys typed earlier are dropped, since they answer nothing that has been shown.
    """
    if sys.platform == "win32":
        yield _windows_keys()
        return
    import termios
    import tty

    try:
        terminal = os.dup(0) if os.isatty(0) else os.open("/dev/tty", os.O_RDONLY)
    except OSError as error:
        raise UsageError("There is no keyboard to read from. Name a file as the input.") from error
    before = termios.tcgetattr(terminal)
    try:
        tty.setcbreak(terminal, termios.TCSAFLUSH)
        # Ctrl-Z would leave the shell with our screen, and us with its modes.
        modes = termios.tcgetattr(terminal)
        modes[-1][termios.VSUSP] = os.fpathconf(terminal, "PC_VDISABLE")
        termios.tcsetattr(terminal, termios.TCSANOW, modes)
        yield _posix_keys(terminal)
    finally:
        with suppress(termios.error):  # it may have closed
            termios.tcsetattr(terminal, termios.TCSAFLUSH, before)
        os.close(terminal)


def _posix_keys(terminal: int) -> Iterator[str]:
    import select

    while True:
        if not select.select([terminal], [], [], _POLL_SECONDS)[0]:
            yield ""
        elif data := os.read(terminal, 1024):
            yield from _KEY.findall(data.decode(errors="replace"))
        else:
            return


def _windows_keys() -> Iterator[str]:
    with suppress(EOFError):
        while True:
            key = click.getchar()
            yield _WINDOWS_KEYS.get(key[1], "") if len(key) > 1 else key
