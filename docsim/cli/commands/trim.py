"""`docsim trim`."""

from typing import TYPE_CHECKING, Any

import click

from docsim.cli.config import print_record
from docsim.cli.flags import (
    READ,
    SCALE,
    Command,
    flag,
    flags,
    inputs_argument,
    json_option,
    main_output,
)
from docsim.cli.terminal import count_of, print_summary
from docsim.options import RunOptions, require_page_name

if TYPE_CHECKING:
    from docsim.io import Outputs
    from docsim.trimming.results import Trimmed


@click.command("trim", cls=Command)
@inputs_argument
@click.option("-o", "--output", metavar="OUT", help="All the rows, with their texts trimmed.")
@click.option(
    "--cuts",
    metavar="FILE",
    help="A table of every cut: id, start, end (in characters), duplicate_of.",
)
@click.option(
    "--report",
    metavar="FILE.html",
    help="A page that shows cuts beside their sources, and the passages that repeat most.",
)
@flags("unit", "min_count", "min_words")
@flag("against", help="Cut what these files or this index hold, and nothing else.")
@flags("drop_empty", "normalize", *READ, *SCALE)
@json_option
def trim(
    inputs: Any,
    output: str | None,
    cuts: str | None,
    report: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Cut repeated passages out of documents.

    The first occurrence of each passage stays. Only the text field changes, and only by cutting.
    INPUT is files, folders, globs, URLs, or - for standard input. Without -o, the rows go to
    standard output unless that is a terminal.

    \b
    Examples:
      docsim trim corpus.jsonl -o trimmed.jsonl --report cuts.html
      docsim trim pages.parquet --unit line --min-count 10 --drop-empty -o trimmed.parquet
      docsim trim train.jsonl --against test.jsonl --unit words:13 -o clean.jsonl
    """
    output = main_output(output, [cuts, report], as_json=as_json)
    require_page_name(report)
    from docsim.trimming.api import TrimFiles, run_trim

    files = TrimFiles(output, cuts, report, _write_report)
    summary = run_trim(inputs, RunOptions.of(options), files).summary
    if as_json:
        print_record(summary)
        return
    written = {"Output": output or "not written; add -o FILE", "Cuts": cuts, "Report": report}
    details = _details(summary, has_reference="against" in options)
    print_summary(_outcome(summary), summary["seconds"], [*details, *written.items()])


def _write_report(result: "Trimmed", outputs: "Outputs", path: str) -> None:
    from docsim.report.pages import write_page

    write_page(result, outputs, path)


def _outcome(summary: dict[str, Any]) -> str:
    trimmed = f"Trimmed {summary['trimmed']:,} of {count_of(summary['documents'], 'document')}"
    if not summary["cuts"]:
        return f"{trimmed}: nothing to cut"
    units = count_of(summary["units_cut"], summary["unit"].partition("s:")[0])
    share = summary["units_cut"] / summary["units"]
    return f"{trimmed}: cut {units} ({share:.1%}) in {count_of(summary['cuts'], 'place')}"


def _details(summary: dict[str, Any], *, has_reference: bool) -> list[tuple[str, str | None]]:
    from docsim.trimming.hints import for_the_shell

    kind, _, width = summary["unit"].partition(":")
    rule = f"runs of {width} or more words" if width else f"{kind}s"
    size = f"under {width} words"
    if summary["min_words"]:
        least = f"of at least {count_of(summary['min_words'], 'word')}"
        rule, size = f"{rule} {least}", f"with no {kind} {least}"
    rule += " that the reference holds" if has_reference else " that occurred before"
    if summary["min_count"] > 2:
        rule += f", and occur at least {summary['min_count']:,} times in all"
    if summary["normalize"] != "standard":
        rule += f", under the {summary['normalize']} text rules"
    short = f"{count_of(summary['too_short'], 'document')} {size}, left whole"
    fate = "dropped" if summary["dropped"] else "kept; --drop-empty leaves such rows out"
    emptied, skipped = count_of(summary["emptied"], "row"), count_of(summary["skipped"], "bad row")
    finer = "--unit paragraph or --unit line, for shorter footers and signatures"
    return [
        ("Match", rule),
        ("Try", finer if width and not summary["cuts"] else None),
        *(("Try", for_the_shell(hint)) for hint in summary["hints"]),
        ("Short", short if summary["too_short"] else None),
        ("Empty", f"{emptied} with no text left, {fate}" if summary["emptied"] else None),
        ("Skipped", skipped if summary["skipped"] else None),
    ]
