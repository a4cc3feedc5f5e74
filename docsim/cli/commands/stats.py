"""`docsim stats`."""

from typing import Any

import click

from docsim.cli.flags import READ, Command, flags, inputs_argument, json_option
from docsim.cli.terminal import print_json


@click.command("stats", cls=Command)
@inputs_argument
@flags("normalize", *READ, "threads")
@json_option
def stats(inputs: Any, as_json: bool, **options: Any) -> None:
    """Count documents, words and lengths.

    INPUT is files, folders, globs, URLs, or - for standard input. It is read once, in fixed memory.

    \b
    Examples:
      docsim stats corpus.jsonl
      zcat crawl.jsonl.gz | docsim stats - --json
    """
    from docsim.explain.statistics import EXACT_LENGTHS, STANDARD_ERROR, stats

    result = stats(inputs, **options)
    if as_json:
        print_json(result.summary)
        return
    counts = {
        "Documents": f"{result.documents:,}",
        "Blank": f"{result.blank:,}",
        **({"Skipped rows": f"{result.skipped:,}"} if result.skipped else {}),
        "Distinct texts": f"~{result.distinct_texts:,}",
        "Words": f"{result.words:,}",
        "Distinct words": f"~{result.distinct_words:,}",
        "Characters": f"{result.characters:,}",
    }
    width = max(map(len, counts.values()))
    for name, count in counts.items():
        click.echo(f"{name:<16}{count:>{width}}")
    notes = [f"~ is an estimate, with a standard error of {STANDARD_ERROR:.1%}."]
    if result.documents > result.blank:
        _print_lengths(result.lengths)
        if (result.lengths["characters"]["p99"] or 0) >= EXACT_LENGTHS:
            notes.append(f"Quantiles above {EXACT_LENGTHS:,} are up to 0.1% too low.")
    click.secho("\n" + "\n".join(notes), dim=True)


def _print_lengths(lengths: dict[str, dict[str, float | None]]) -> None:
    columns = [["Length in", *lengths]]
    for name in lengths["words"]:
        title = f"{name[1:]}%" if name.startswith("p") else name
        columns.append([title, *(f"{figures[name]:,.0f}" for figures in lengths.values())])
    click.echo()
    for row in range(len(lengths) + 1):
        cells = [column[row].rjust(max(map(len, column))) for column in columns[1:]]
        click.secho("  ".join([columns[0][row].ljust(10), *cells]), bold=row == 0 or None)
