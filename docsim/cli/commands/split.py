"""`docsim split`."""

from typing import Any

import click

from docsim.cli.commands.dedupe import MATCHING, print_run
from docsim.cli.flags import Command, flag, flags, inputs_argument, json_option, method_flag
from docsim.cli.terminal import count_of
from docsim.options import SPLIT_RECALL, RunOptions

_OWN_MEANING = ("against", "recall", "key", "conflicts")


@click.command("split", cls=Command)
@inputs_argument
@click.option("-o", "--output", metavar="DIR", help="A folder for the parts: train.EXT and so on.")
@flags("sizes", "stratify")
@flag("key", help="A column such as a patient's id. Rows with equal keys lie in one part too.")
@method_flag("pairs")
@flag("recall", shown=SPLIT_RECALL)
@flag("conflicts", shown="ignore", help="With check, records that conflict may lie apart.")
@flags(*(name for name in MATCHING if name not in _OWN_MEANING))
@json_option
def split(inputs: Any, output: str | None, as_json: bool, **options: Any) -> None:
    """Split rows into train and test parts without leaks.

    INPUT is files, folders, globs, URLs, or - for standard input. Every row goes to one part, as it
    came and in order. Rows that match, directly or in a chain, go to the same part.

    \b
    Examples:
      docsim split tickets.csv -o splits --stratify label
      docsim split notes.parquet -o splits --sizes train=0.8,dev=0.1,test=0.1 --key patient
    """
    from docsim.duplicates.split.api import run_split

    given = RunOptions.of({"recall": SPLIT_RECALL, **options})
    summary = run_split(inputs, given, output).summary
    total, parts = summary["documents"], summary["parts"]
    outcome = f"Split {count_of(total, 'document')} into {len(parts)} parts"
    groups = f"{count_of(summary['grouped'], 'row')} in {count_of(summary['groups'], 'group')}"
    lines = [
        ("Groups", f"{groups} stay together; the largest has {summary['largest_group']:,}")
        if summary["groups"]
        else ("Groups", "none: no two rows match"),
        ("Strata", summary["strata"] and f"{summary['strata']:,} of {given.stratify}"),
    ]
    files = summary.get("files") or parts
    for at, (file, count) in enumerate(zip(files, parts.values(), strict=True)):
        share = f"{count_of(count, 'row')} ({count / max(total, 1):.1%}) in {file}"
        lines.append(("" if at else "Parts", share))
    lines.append(("Output", None if output else "not written; add -o DIR"))
    print_run(summary, outcome, lines, given, as_json=as_json)
