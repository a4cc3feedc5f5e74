"""The `docsim` command group, and the one place where errors become messages and exit codes."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from typing import Any

import click

from docsim.cli.commands.compile import FirstRunTerminal
from docsim.cli.terminal import Terminal, say, silence, write_utf8
from docsim.core.monitor import watching
from docsim.errors import DocsimError, UsageError, is_closed_pipe, with_flags
from docsim.version import __version__

# Each command and its module in `commands`, in the order of `--help`.
COMMANDS = {
    "dedupe": "dedupe",
    "pairs": "dedupe",
    "link": "dedupe",
    "review": "review",
    "split": "split",
    "trim": "trim",
    "search": "search",
    "index": "index",
    "topics": "explore",
    "explore": "explore",
    "sample": "sample",
    "classify": "classify",
    "evaluate": "classify",
    "compare": "compare",
    "tune": "tune",
    "stats": "stats",
    "vectors": "vectors",
    "compile": "compile",
}

BAD_DATA, BAD_USAGE, INTERRUPTED = 1, 2, 130


class _App(click.Group):
    """A group that imports a command only when it is used, and reports its errors."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = import_module(f"docsim.cli.commands.{COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with watching(ctx.obj or Terminal()):
                result = super().invoke(ctx)
            sys.stdout.flush()
            return result
        except KeyboardInterrupt:
            say("Interrupted.")
            ctx.exit(INTERRUPTED)
        except MemoryError:
            say("out of memory. Free some, or work on fewer documents.", label="Error")
            ctx.exit(BAD_DATA)
        except DocsimError as error:
            say(with_flags(error.args[0]), label="Error")
            ctx.exit(BAD_USAGE if isinstance(error, UsageError) else BAD_DATA)
        except OSError as error:
            if is_closed_pipe(error):
                silence(sys.stdout)  # the reader has all it wants
                ctx.exit(0)
            say(str(error), label="Error")
            ctx.exit(BAD_DATA)


@click.group(
    "docsim",
    cls=_App,
    commands=dict.fromkeys(COMMANDS),  # for click's "Did you mean"
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="docsim")
def app() -> None:
    """Find near-duplicate and similar documents.

    \b
    Examples:
      docsim dedupe corpus.jsonl -o clean.jsonl --clusters clusters.csv
      docsim search tickets.csv "card was declined"
      docsim explore tickets.csv -o map.html
      docsim classify tickets.csv new.csv -o routed.csv
    """


@contextmanager
def _unwinding_on_kill() -> Iterator[None]:
    """Let a block clean up, as after Ctrl-C, before SIGTERM or SIGHUP ends the process.

    A signal that is ignored, as under nohup, is left alone.
    """
    received = []

    def interrupt(number: int, _frame: object) -> None:
        received.append(number)
        if not isinstance(sys.exception(), KeyboardInterrupt):  # else the clean-up has begun
            raise KeyboardInterrupt

    known = [getattr(signal, it) for it in ("SIGTERM", "SIGHUP") if hasattr(signal, it)]
    taken = [it for it in known if signal.getsignal(it) is signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def main() -> None:
    """Run the command line."""
    # OpenBLAS's idle threads would each spin for 2**28 cycles, from the moment NumPy is imported.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "22")
    write_utf8(sys.stdout)
    write_utf8(sys.stderr)
    try:
        with _unwinding_on_kill(), closing(FirstRunTerminal(sys.argv[1:])) as terminal:
            app(prog_name="docsim", obj=terminal)
    except SystemExit as end:
        if end.code == INTERRUPTED:  # all is cleaned up, so do not wait for threads still at work
            os._exit(INTERRUPTED)
        raise
