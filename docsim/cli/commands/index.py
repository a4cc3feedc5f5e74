"""`docsim index`."""

from typing import TYPE_CHECKING, Any

import click

from docsim.cli.config import print_record
from docsim.cli.flags import EMBED, Command, flag, flags, inputs_argument, json_option, method_flag
from docsim.cli.terminal import count_of, print_json, print_summary
from docsim.errors import UsageError, printable
from docsim.options import READING_OPTIONS, RunOptions

if TYPE_CHECKING:
    from docsim.execution.context import RunContext
    from docsim.index.index import Index

_SHOWN_AFTER_A_CHANGE = ("columns", "method", "stem", "shingle", "blank", "bytes")

_index_argument = click.argument("path", metavar="INDEX")


@click.group("index")
def index() -> None:
    """Keep documents in an index, for search and dedupe.

    \b
    Examples:
      docsim index build tickets.csv -o tickets.docsim
      docsim index add tickets.docsim today.csv
      docsim search tickets.docsim "card was declined"
    """


@index.command(cls=Command)
@inputs_argument
@click.option("-o", "--output", metavar="NAME.docsim", required=True, help="The index: a folder.")
@method_flag("search")
@flag("columns")
@flags(*EMBED, "mix", "stem", "shingle", "normalize", "algorithm", "seed", *READING_OPTIONS)
@flag("threads")
@json_option
def build(inputs: Any, output: str, as_json: bool, **options: Any) -> None:
    """Make an index of some documents.

    It takes the place of any index of that name.

    \b
    Examples:
      docsim index build tickets.csv -o tickets.docsim
      docsim index build tickets.csv -o tickets.docsim --columns date,region
      docsim index build 'crawl/*.jsonl.gz' -o seen.docsim --method jaccard
    """
    from docsim.index.index import Index
    from docsim.index.saving import require_room
    from docsim.index.snapshot import is_index

    context = _start(options)
    in_place = ", in place of the index that was there" if is_index(require_room(output)) else ""
    index = Index.build(inputs, **options)
    index.save(output)
    outcome = f"Indexed {count_of(len(index), 'document')} in {output}{in_place}"
    _print_change(index, outcome, {}, context, as_json=as_json)


@index.command(cls=Command)
@_index_argument
@inputs_argument
@click.option("--replace", is_flag=True, help="Remove earlier documents with the same ids.")
@flag("encoder", help="The index's own encoder, if it has moved.")
@flags(*READING_OPTIONS, "threads")
@json_option
def add(path: str, inputs: Any, replace: bool, as_json: bool, **options: Any) -> None:
    """Add documents to an index.

    \b
    Examples:
      docsim index add tickets.docsim today.csv
      docsim index add tickets.docsim corrected.csv --replace
    """
    from docsim.index.index import editing

    context = _start(options)
    given = context.options
    with editing(path, encoder=given.encoder, threads=given.threads) as index:
        before = len(index)
        added = index.add(inputs, replace=replace, **given.reading)
    removed = before + added - len(index)
    in_place = f" in place of {removed:,}" if removed else ""
    outcome = f"Added {count_of(added, 'document')}{in_place}; {path} has {len(index):,}"
    _print_change(index, outcome, {"added": added, "removed": removed}, context, as_json=as_json)


@index.command(cls=Command)
@_index_argument
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--ids",
    "listed",
    type=click.File(encoding="utf-8-sig", errors="replace"),
    metavar="FILE",
    help="More ids, one a line; - for standard input.",
)
@flag("threads")
@json_option
def remove(
    path: str, ids: tuple[str, ...], listed: Any, as_json: bool, threads: int | None = None
) -> None:
    """Remove documents by id. If an id is not in the index, nothing is removed.

    \b
    Examples:
      docsim index remove tickets.docsim t017 t342
      docsim index remove tickets.docsim --ids withdrawn.txt
    """
    if not ids and listed is None:
        raise UsageError("Give the ids to remove, or --ids FILE.")
    from docsim.index.index import editing

    context = _start({"threads": threads})
    lines = [line.rstrip("\r\n") for line in listed or [] if line.strip()]
    with editing(path, threads=threads) as index:
        removed = index.remove([*ids, *lines])
    outcome = f"Removed {count_of(removed, 'document')}; {path} has {len(index):,}"
    _print_change(index, outcome, {"removed": removed}, context, as_json=as_json)


@index.command(cls=Command)
@_index_argument
@click.option("--verify", is_flag=True, help="Also check every byte against its checksum.")
@json_option
def info(path: str, verify: bool, as_json: bool) -> None:
    """Show what an index holds and how it was built.

    \b
    Examples:
      docsim index info tickets.docsim
      docsim index info tickets.docsim --verify --json
    """
    from docsim.index.index import Index, contents_of

    index = Index.load(path)
    if verify:
        contents_of(index).verify()
    facts = _facts(index) | {"verified": verify}
    if as_json:
        print_json(facts)
        return
    details = _details(facts)
    width = max(map(len, details)) + 2
    click.echo(printable("\n".join(f"{name:<{width}}{text}" for name, text in details.items())))


def _start(options: dict[str, Any]) -> "RunContext":
    """Start the clock of a change. The index opens its own inputs and guards its own folder."""
    from docsim.execution.context import RunContext

    return RunContext(RunOptions.of(options))


def _facts(index: "Index") -> dict[str, Any]:
    from docsim.index.index import contents_of

    source = contents_of(index).source
    assert source
    return index.info() | {"bytes": source.bytes, "format": source.manifest["version"]}


def _print_change(
    index: "Index", outcome: str, counts: dict[str, int], context: "RunContext", *, as_json: bool
) -> None:
    facts, seconds = _facts(index), context.seconds
    if as_json:
        print_record({**facts, **counts, "seconds": seconds})
        return
    details = _details({name: facts.get(name) for name in _SHOWN_AFTER_A_CHANGE})
    print_summary(outcome, seconds, details.items(), width=max(map(len, details)) + 2)


def _details(facts: dict[str, Any]) -> dict[str, str]:
    """Return the facts that apply, in words, each under its heading."""
    from docsim.core.resources import format_size

    details = {}
    for name, value in facts.items():
        if name == "bytes":
            name, value = "size", format_size(value)
        if name == "columns" and value:
            value = ", ".join(value)
        if value or name in ("documents", "seed") or (name == "mix" and value is not None):
            text = "yes" if value is True else f"{value:,}" if type(value) is int else str(value)
            details[name.replace("_", " ").capitalize()] = text
    return details
