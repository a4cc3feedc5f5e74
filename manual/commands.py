"""The command reference: each command's `--help`, as a page of Markdown."""

import re
import textwrap
from collections.abc import Iterable, Iterator

import click

from docsim.cli.app import app

FLAG = re.compile(r"((?<![\w-])--?[a-z][a-z-]*)")


def _prose(text: str) -> str:
    """Set the flags in a plain text as code, and escape the rest."""
    parts = FLAG.split(" ".join(text.split()))
    return "".join(
        f"`{part}`" if position % 2 else re.sub(r"([\\`*_<>\[\]|&])", r"\\\1", part)
        for position, part in enumerate(parts)
    )


class MarkdownHelp(click.HelpFormatter):
    """A formatter that writes a command's help as Markdown."""

    def write_usage(self, prog: str, args: str = "", prefix: str | None = None) -> None:
        self.write(f"# {prog}\n\n```text\n{prog} {args}\n```\n")

    def write_heading(self, heading: str) -> None:
        self.write(f"## {heading}\n\n")

    def write_text(self, text: str) -> None:
        for paragraph in text.split("\n\n"):
            if paragraph.startswith("\b\n"):  # click's mark of lines that must stay as they are
                lines = textwrap.dedent(re.sub(r"\A\x08\n(Examples?:\n)?", "", paragraph))
                self.write(f"```shell\n{lines}\n```\n\n")
            else:
                self.write(f"{_prose(paragraph)}\n\n")

    def write_dl(self, rows: Iterable[tuple[str, str]], *_: int, **__: int) -> None:
        for term, meaning in rows:
            self.write(f"`{term}`\n: {_prose(meaning)}\n\n")


def _hidden_choices(context: click.Context) -> Iterator[str]:
    """Yield a sentence for each option whose help leaves out some of its choices."""
    for option in context.command.params:
        if isinstance(option.type, click.Choice):
            shown = re.findall(r"[\w+-]+", " ".join(option.get_help_record(context)))
            if not set(option.type.choices) <= set(shown):
                yield f"{option.opts[0]} takes {', '.join(option.type.choices)}."


def _leaves(context: click.Context) -> Iterator[click.Context]:
    """Yield the context of each command that a user can run."""
    group = context.command
    if not isinstance(group, click.Group):
        yield context
        return
    for name in group.list_commands(context):
        yield from _leaves(click.Context(group.get_command(context, name), context, name))


def pages() -> Iterator[tuple[str, str]]:
    """Yield the file name and the text of each command's page, and of their index."""
    root, rows, names = click.Context(app, info_name="docsim", **app.context_settings), [], []
    for context in _leaves(root):
        context.command.format_help(context, page := MarkdownHelp())
        page.write_text("\n\n".join(_hidden_choices(context)))
        names.append(name := "-".join(context.command_path.split()[1:]))
        summary = _prose(context.command.get_short_help_str(limit=200))
        rows.append(f"| [`{context.command_path}`]({name}.md) | {summary} |")
        yield f"{name}.md", page.getvalue()
    index = MarkdownHelp()
    index.write("# Commands\n\nEach page is a command's `--help`. ")
    index.write("[Conventions](../overview.md) has what they share.\n\n")
    index.write("\n".join(["| Command | Does |", "| --- | --- |", *rows, "\n"]))
    index.write_dl(option.get_help_record(root) for option in app.get_params(root))
    index.write("\n".join(["```{toctree}\n:hidden:\n", *names, "```\n"]))
    yield "index.md", index.getvalue()
