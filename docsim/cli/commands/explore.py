"""`docsim topics` and `docsim explore`."""

import re
import shutil
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.config import print_record
from docsim.cli.flags import (
    EMBED,
    READ,
    Command,
    flag,
    flags,
    inputs_argument,
    json_option,
    main_output,
    method_flag,
)
from docsim.cli.terminal import count_of, print_summary, print_table
from docsim.errors import UsageError, preview
from docsim.options import RunOptions

if TYPE_CHECKING:
    from docsim.exploring.topics import Topics

_SHARED = (*EMBED, "mix", "normalize", "seed", *READ, "threads")
_NARROWEST_PREVIEW = 20
_PICTURE = re.compile(r"\.(png|jpe?g|svg|pdf)$", re.IGNORECASE)
_PAGE = re.compile(r"\.html?(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)


@click.command("topics", cls=Command)
@inputs_argument
@click.option("-o", "--output", metavar="FILE", help="A table: id, topic, name, typicality.")
@flag("n")
@click.option(
    "--level",
    type=click.Choice(["coarser", "finer"]),
    help="Fewer topics that are unions of the usual ones, or more that lie within them.",
)
@flag(
    "examples",
    type=click.IntRange(1, 5),
    shown="",
    help="Print so many typical and odd documents of each topic.",
)
@method_flag("explore")
@flags(*_SHARED)
@json_option
def topics(
    inputs: Any, output: str | None, level: str | None, as_json: bool, **options: Any
) -> None:
    """Group documents into topics, and name them.

    INPUT is files, folders, globs, URLs, - for standard input, or an index. The topics are printed,
    largest first. Near-duplicates count once in forming them.

    \b
    Examples:
      docsim topics tickets.csv
      docsim topics tickets.csv -n 12 -o topics.csv
      docsim topics tickets.docsim --level finer --examples 2
    """
    main_output(output, [], as_json=as_json)
    from docsim.exploring.api import run_topics

    found = run_topics(inputs, RunOptions.of(options), output, level)
    if as_json:
        print_record(found.summary | {"topics": [topic._asdict() for topic in found]})
        return
    if output != "-":
        _print_topics(found, options.get("examples"))
    outcome = f"Found {count_of(len(found), 'topic')} in {_documents(found.summary)}"
    _print_outcome(outcome, found.summary, {"Output": output or "not written; add -o FILE"})


@click.command("explore", cls=Command)
@inputs_argument
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    multiple=True,
    help="The map, if the name ends in .html. Otherwise a table: the input's columns, and x, y, "
    "topic, name, typicality, neighbors. Repeat it for both.",
)
@flag("n")
@method_flag("explore")
@flags(*_SHARED)
@json_option
def explore(inputs: Any, output: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Draw an interactive map of documents.

    INPUT is files, folders, globs, URLs, - for standard input, or an index. The map is one HTML
    file that needs no network. It holds your texts, so share it as you would them.

    \b
    Examples:
      docsim explore tickets.csv -o map.html
      docsim explore tickets.docsim -n 20 -o map.html -o points.parquet
    """
    paths = list(output or filter(None, [main_output(None, [], as_json=as_json)]))
    if not paths:
        raise UsageError("Name the map with -o map.html, or a table of its points with -o FILE.")
    main_output(None, [*paths], as_json=as_json)
    from docsim.exploring.api import run_explore
    from docsim.report.pages import write_page

    pages = [path for path in paths if _PAGE.search(path)]
    tables = [path for path in paths if path not in pages]
    for path in (it for it in tables if _PICTURE.search(it)):
        raise UsageError(f"{path}: the map is a web page, so end its name in .html.")
    summary = run_explore(inputs, RunOptions.of(options), tables, pages, write_page).summary
    if as_json:
        print_record(summary)
        return
    outcome = f"Mapped {_documents(summary)} in {count_of(summary['topics'], 'topic')}"
    written = {"Map": ", ".join(pages) or None, "Table": ", ".join(tables) or None}
    _print_outcome(outcome, summary, written)


def _documents(summary: dict[str, Any]) -> str:
    return count_of(summary["documents"], "document")


def _print_outcome(outcome: str, summary: dict[str, Any], written: dict[str, str | None]) -> None:
    copies = f"{count_of(summary['near_duplicates'], 'near-duplicate')}, each with its first copy"
    details = {
        "Method": summary["method"],
        "Copies": copies if summary["near_duplicates"] else None,
        "Skipped": count_of(summary["skipped"], "bad row") if summary["skipped"] else None,
    }
    print_summary(outcome, summary["seconds"], (details | written).items())


def _print_topics(found: "Topics", examples: int | None) -> None:
    """Print a line for each topic, or with `examples` a paragraph."""
    width = shutil.get_terminal_size().columns
    if not examples:
        rows: list[list[object]] = [[it.topic, it.size, it.name] for it in found]
        print_table(["Topic", "Size", "Name"], rows)
        return
    for topic in found:
        click.secho(f"{topic.topic}  {topic.name} ({topic.size:,})", bold=True)
        for kind, texts in (("typical", topic.typical), ("odd", topic.odd)):
            for text in texts[:examples]:
                click.echo(f"  {kind:<9}{preview(text, max(width - 12, _NARROWEST_PREVIEW))}")
        click.echo()
