"""`docsim dedupe`."""

from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from docsim.cli.command_line import for_shell, given_arguments
from docsim.cli.options.matching import (
    MatchingCommand,
    as_call,
    main_output,
    matching_options,
    print_summary,
)
from docsim.cli.terminal import count_of, say
from docsim.errors import UsageError
from docsim.options import LINKAGES
from docsim.report.options import require_page_name

if TYPE_CHECKING:
    from docsim.duplicates.results import Duplicates
    from docsim.io import Outputs

_NEED_MATCHES = ("clusters", "removed", "report", "against", "keep", "linkage", "rerank")
_NOT_WITH_STREAM = (*_NEED_MATCHES, "key", "within", "decisions", "scheduler", "work_dir")


@click.command("dedupe", cls=MatchingCommand)
@click.option("-o", "--output", metavar="OUT", help="The kept rows, as they came.")
@click.option(
    "--clusters",
    metavar="FILE",
    help="A table of every row: id, cluster, kept, duplicate_of, similarity.",
)
@click.option("--removed", metavar="FILE", help="The removed rows, as they came.")
@click.option(
    "--report",
    metavar="FILE.html",
    help="A page of removals and near misses, with their differences, to check and to correct.",
)
@click.option(
    "--keep",
    default="first",
    metavar="RULE",
    help="Which duplicate stays: first, last, longest, shortest, max:COL or min:COL.  "
    "[default: first; for containment longest]",
)
@click.option(
    "--linkage",
    type=click.Choice(LINKAGES),
    default="direct",
    help="direct removes a row only if it matches a kept row; connected follows chains too; "
    "average goes by two clusters' mean similarity.  [default: direct; for learned average]",
)
@click.option(
    "--stream",
    is_flag=True,
    help="Filter an endless pipe in fixed memory (--memory, default 1GB), without exact checks.",
)
@matching_options
def command(
    output: str | None,
    clusters: str | None,
    removed: str | None,
    report: str | None,
    stream: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Remove duplicates and near-duplicates.

    INPUT is files, folders, globs, URLs, or - for standard input. Without -o, the kept rows go to
    standard output unless that is a terminal, as JSONL unless --format says otherwise; citations
    and mail stay as they came. Case, punctuation and spacing do not count, even at --threshold 1;
    case and punctuation do under --normalize strict, and all three under --method exact.

    \b
    Examples:
      docsim dedupe corpus.jsonl -o clean.jsonl --clusters clusters.csv
      docsim dedupe reviews.csv --text body --threshold 0.9 --keep longest -o clean.csv
      docsim dedupe refs.ris --method learned --key doi -o clean.ris --report report.html
      docsim dedupe train.parquet --against test.parquet --method containment -o clean.parquet
      zcat crawl.jsonl.gz | docsim dedupe - | gzip > clean.jsonl.gz
    """
    output = main_output(output, [clusters, removed, report], as_json=as_json)
    require_page_name(report)
    for name in ("keep", "linkage"):  # whose defaults depend on the method
        if click.get_current_context().get_parameter_source(name) is ParameterSource.DEFAULT:
            del options[name]
    kept = output or "not written; add -o FILE"
    if stream:
        summary = _stream(output, options)
    else:
        from docsim.duplicates.api import Destinations, run_dedupe

        files = Destinations(output, removed, clusters, report, _write_report)
        result = run_dedupe(*as_call(**options), files)
        summary, given_as = result.summary, result._input_format
        if output == "-" and given_as in ("csv", "tsv") and "format" not in options["reading"]:
            kept = f"written as JSONL; add --format {given_as} to have them as they came"
    written = {"Kept": kept, "Removed": removed, "Clusters": clusters, "Report": report}
    print_summary(summary, _outcome(summary), written, options, as_json=as_json)
    for warning in summary["warnings"] or ():
        say(warning["message"], label="Warning")


def _write_report(result: "Duplicates", outputs: "Outputs", path: str) -> None:
    from docsim.duplicates.reporting.calls import NextCall
    from docsim.duplicates.reporting.excerpts import with_further
    from docsim.report.pages import write_page

    words = ["docsim", "dedupe", *given_arguments(without=["decisions"]), "--decisions"]
    write_page(with_further(result, next_call=NextCall(f"{for_shell(words)} ", "")), outputs, path)


def _stream(output: str | None, options: dict[str, Any]) -> dict[str, Any]:
    from docsim.duplicates.stream import filter_stream

    context = click.get_current_context()
    for option in context.command.params:
        name = str(option.name)
        is_given = context.get_parameter_source(name) is ParameterSource.COMMANDLINE
        if name in _NOT_WITH_STREAM and is_given and context.params[name] != option.default:
            raise UsageError(
                "--stream sees each row once and cannot verify or name matches, so it takes no "
                f"{option.opts[-1]}. Leave --stream out, if the input ends."
            )
    documents, keywords = as_call(**options)
    return filter_stream(documents, output, keywords)


def _outcome(summary: dict[str, Any]) -> str:
    kept = f"Kept {summary['kept']:,} of {count_of(summary['documents'], 'document')}"
    if not summary["removed"]:
        return f"{kept}: no duplicates"
    removed = count_of(summary["removed"], "duplicate")
    clusters = f" in {count_of(summary['clusters'], 'cluster')}" if summary["clusters"] else ""
    return f"{kept}: removed {removed}{clusters}"
