"""`docsim sample`."""

from typing import Any

import click

from docsim.cli.config import print_record
from docsim.cli.flags import (
    EMBED,
    Command,
    flag,
    flags,
    inputs_argument,
    json_option,
    main_output,
    method_flag,
)
from docsim.cli.terminal import count_of, print_summary
from docsim.options import READING_OPTIONS, RunOptions


@click.command("sample", cls=Command)
@inputs_argument
@click.option("-o", "--output", metavar="OUT", help="The chosen rows, as they came.")
@flag("n", required=True, shown="", help="How many rows to choose.")
@flag("against", help="Continue from these files or this index of rows that are chosen already.")
@flag("model")
@method_flag("explore")
@flags(*EMBED, "mix", "normalize", "seed", *READING_OPTIONS, "threads")
@json_option
def sample(inputs: Any, output: str | None, as_json: bool, **options: Any) -> None:
    """Choose rows that cover a corpus, such as those to label.

    INPUT is files, folders, globs, URLs, - for standard input, or an index. No two chosen rows are
    near-duplicates. Without -o, the rows go to standard output unless that is a terminal.

    \b
    Examples:
      docsim sample tickets.csv -n 200 -o first.csv
      docsim sample tickets.csv -n 200 --against first.csv -o second.csv
      docsim sample tickets.csv -n 200 --model first.csv --model second.csv -o third.csv
    """
    output = main_output(output, [], as_json=as_json)
    from docsim.exploring.sample.api import run_sample
    from docsim.io import Paths

    if model := options.get("model"):
        options["model"] = Paths(model)
    summary = run_sample(inputs, RunOptions.of(options), output).summary
    if as_json:
        print_record(summary)
        return
    earlier = f"{count_of(summary['already_chosen'], 'row')} chosen already, or near-duplicates"
    copies = f"{count_of(summary['near_duplicates'], 'near-duplicate')}, left out"
    blank = f"{count_of(summary['blank'], 'row')} with no known word, left out"
    details = {
        "Method": summary["method"],
        "Model": model and f"{', '.join(model)}, whose doubts are preferred",
        "Earlier": earlier if model or "against" in options else None,
        "Copies": copies if summary["near_duplicates"] else None,
        "Blank": blank if summary["blank"] else None,
        "Skipped": count_of(summary["skipped"], "bad row") if summary["skipped"] else None,
        "Output": output or "not written; add -o FILE",
    }
    outcome = f"Chose {summary['chosen']:,} of {count_of(summary['documents'], 'document')}"
    print_summary(outcome, summary["seconds"], details.items())
