"""`docsim dedupe`, `docsim pairs` and `docsim link`."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.config import print_record
from docsim.cli.flags import (
    EMBED,
    READ,
    SCALE,
    Command,
    flag,
    flags,
    given_arguments,
    inputs_argument,
    json_option,
    main_output,
    method_flag,
)
from docsim.cli.terminal import count_of, print_summary, print_table, say
from docsim.errors import UsageError, preview
from docsim.methods import METHODS
from docsim.options import RunOptions, flag_of, for_shell, require_page_name

if TYPE_CHECKING:
    import pyarrow as pa

    from docsim.io import Outputs

MATCHING = (
    *("threshold", "shingle", "normalize", "against", "conflicts", "key", "within", "decisions"),
    *("recall", "seed", *EMBED, "mix", "rerank", "max_distance", "word_weights", *READ, *SCALE),
)
_NOT_WITH_STREAM = (
    *("clusters", "removed", "report", "keep", "linkage", "against", "key", "within"),
    *("decisions", "rerank", "work_dir", "scheduler", "annotate", "seen"),
)
_PAIRS_SHOWN = 20
_REFERENCES_SHOWN = 5
_FIELDS_SHOWN = 10
_INPUTS_SHOWN, _SOURCES_SHOWN = 6, 3


@click.command("dedupe", cls=Command)
@inputs_argument
@click.option("-o", "--output", metavar="OUT", help="The kept rows, as they came.")
@click.option(
    "--clusters",
    metavar="FILE",
    help="A table of every row: id, cluster, kept, duplicate_of, similarity.",
)
@click.option("--removed", metavar="FILE", help="The removed rows, as they came.")
@click.option(
    "--annotate",
    metavar="FILE",
    help="Every row as it came, with its verdict in six more columns: docsim_kept and so on.",
)
@click.option(
    "--report",
    metavar="FILE.html",
    help="A page of removals and near misses, with their differences, to check and to correct.",
)
@flags("keep", "linkage", "seen")
@click.option(
    "--stream",
    is_flag=True,
    help="Filter an endless pipe in fixed memory (--memory, default 1GB), without exact checks.",
)
@method_flag("dedupe")
@flags(*MATCHING)
@json_option
def dedupe(
    inputs: Any,
    output: str | None,
    clusters: str | None,
    removed: str | None,
    annotate: str | None,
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
      docsim dedupe monday.jsonl --seen seen.docsim -o new/monday.jsonl
      zcat crawl.jsonl.gz | docsim dedupe - | gzip > clean.jsonl.gz
    """
    others = {"removed": removed, "clusters": clusters, "annotate": annotate, "report": report}
    printed = main_output(output, list(others.values()), as_json=as_json)
    output = output if annotate else printed  # an annotated copy has the kept rows too
    require_page_name(report)
    if len(options.get("keep", ())) == 1:
        (options["keep"],) = options["keep"]
    given = RunOptions.of(options)
    kept = output or "not written; add -o FILE"
    if stream:
        _require_streamable(options | others)
        from docsim.duplicates.stream import filter_stream

        summary = filter_stream(inputs, output, given)
    else:
        from docsim.duplicates.api import Destinations, run_dedupe

        prints = as_json or "-" in (output, *others.values())
        write = _report_writer(inputs, options, prints=prints) if report else None
        files = Destinations(output, removed, clusters, report, write, annotate)
        result = run_dedupe(inputs, given, files)
        summary, given_as = result.summary, result._input_format
        if output == "-" and given_as in ("csv", "tsv") and given.format is None:
            kept = f"written as JSONL; add --format {given_as} to have them as they came"
    written = {"Kept": kept, "Removed": removed, "Clusters": clusters, "All rows": annotate}
    written |= {"Report": report, "Seen": _seen(summary.get("seen"), given.seen)}
    lines = [*_by_input(summary.get("inputs", ())), *written.items()]
    print_run(summary, _outcome(summary), lines, given, as_json=as_json)
    for warning in summary["warnings"] or ():
        say(warning["message"], label="Warning")


@click.command("pairs", cls=Command)
@inputs_argument
@click.option("-o", "--output", metavar="FILE", help="A table of the pairs: a, b, similarity.")
@method_flag("pairs")
@flags(*MATCHING)
@json_option
def pairs(inputs: Any, output: str | None, as_json: bool, **options: Any) -> None:
    """List every pair of similar documents.

    INPUT is files, folders, globs, URLs, or - for standard input. Without -o, the pairs go to
    standard output; a terminal gets a table of the first few.

    \b
    Examples:
      docsim pairs corpus.jsonl --threshold 0.9 -o pairs.csv
      docsim pairs train.jsonl --against test.jsonl --method containment -o leaks.csv
    """
    from docsim.duplicates.api import Destinations, run_pairs

    output = main_output(output, [], as_json=as_json)
    given = RunOptions.of(options)
    result = run_pairs(inputs, given, Destinations(table=output))
    if not output and not as_json:
        output = _show_first(result.to_arrow())
    summary = result.summary
    documents = count_of(summary["documents"], "document")
    outcome = f"Found {count_of(len(result), 'pair')} in {documents}"
    print_run(summary, outcome, [("Pairs", output)], given, as_json=as_json)


@click.command("link", cls=Command)
@click.argument("inputs", metavar="LEFT RIGHT", nargs=2)
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    help="A table of the links: left, right, similarity, and both rows' columns.",
)
@click.option(
    "--report",
    metavar="FILE.html",
    help="A page of links and near misses, field by field, to check and to correct.",
)
@flags("cardinality", "how")
@flag("threshold", help="The least probability of a link.", shown=METHODS["learned"].threshold)
@flags("normalize", "conflicts", "key", "within")
@flag("decisions", help="A table left, right, duplicate of your own answers, or one from review.")
@flag("encoder", help="A sentence encoder, whose cosine is more evidence: its name or its folder.")
@flags(*READ, *SCALE)
@json_option
def link(
    inputs: Any, output: str | None, report: str | None, as_json: bool, **options: Any
) -> None:
    """Join two tables that share no key.

    Each row of LEFT is linked to the row of RIGHT that is the same thing, if there is one. Either
    is a file, a folder, a glob, a URL, or - for standard input. Without -o, the links go to
    standard output; a terminal gets the first few. Where the tables name a column differently, an
    option takes both names, as in 'name|title'.

    \b
    Examples:
      docsim link ours.csv theirs.xlsx -o linked.csv --report report.html
      docsim link orders.csv customers.csv --cardinality many-to-one --how left -o joined.csv
      docsim link a.csv b.csv --text 'name|title' --text price --key 'ean|gtin' -o linked.csv
    """
    from docsim.duplicates.api import Destinations
    from docsim.duplicates.link.api import run_link
    from docsim.io import Paths

    output = main_output(output, [report], as_json=as_json)
    require_page_name(report)
    left, right = (Paths([path]) for path in inputs.paths)
    given = RunOptions.of({"cardinality": "one-to-one", **options, "against": right})
    prints = as_json or "-" in (output, report)
    write = _report_writer(inputs, options, prints=prints) if report else None
    files = Destinations(table=output, report=report, write_report=write)
    table, summary = run_link(left, given, files)
    if not output and not as_json:
        output = (
            _show_first(table.select(["left", "right", "similarity"]))
            or "add -o FILE for both rows' columns"
        )
    outcome = f"Linked {summary['links']:,} of {count_of(summary['left'], 'left row')}"
    outcome += f" to {summary['right_linked']:,} of {count_of(summary['right'], 'right row')}"
    print_run(summary, outcome, [("Links", output), ("Report", report)], given, as_json=as_json)


def _show_first(table: "pa.Table") -> str | None:
    """Print a table's first rows. Returns a remark if it has more."""
    if first := table.slice(0, _PAIRS_SHOWN).to_pylist():
        print_table(table.column_names, [list(row.values()) for row in first])
    is_cut = len(table) > _PAIRS_SHOWN
    return f"the first {_PAIRS_SHOWN} are shown; add -o FILE for all" if is_cut else None


def _report_writer(
    inputs: Any, options: dict[str, Any], *, prints: bool
) -> Callable[[Any, "Outputs", str], None]:
    """Return what writes the report, with the running command as the one to run next."""
    from docsim.cli.redirects import redirects
    from docsim.duplicates.reporting.calls import NextCall
    from docsim.duplicates.reporting.excerpts import with_further

    command = str(click.get_current_context().command.name)
    words = ["docsim", command, *given_arguments(without=["decisions"]), "--decisions"]
    reads = "-" in (*inputs.paths, *getattr(options.get("against"), "paths", ()))
    call = NextCall(f"{for_shell(words)} ", *redirects(reads=reads, prints=prints))

    def write(result: Any, outputs: "Outputs", path: str) -> None:
        with_further(result, next_call=call)._write_report(outputs, path)

    return write


def _require_streamable(options: dict[str, Any]) -> None:
    """Refuse the options that need verified matches. Naming a default is harmless."""
    for name in _NOT_WITH_STREAM:
        if options.get(name) not in (None, getattr(RunOptions, name, None)):
            raise UsageError(
                "--stream sees each row once and cannot verify or name matches, so it takes no "
                f"{flag_of(name)}. Leave --stream out, if the input ends."
            )


def _outcome(summary: dict[str, Any]) -> str:
    kept = f"Kept {summary['kept']:,} of {count_of(summary['documents'], 'document')}"
    if not summary["removed"]:
        return f"{kept}: no duplicates"
    removed = count_of(summary["removed"], "duplicate")
    clusters = f" in {count_of(summary['clusters'], 'cluster')}" if summary["clusters"] else ""
    return f"{kept}: removed {removed}{clusters}"


def _seen(facts: dict[str, Any] | None, index: object) -> str | None:
    if facts is None:
        return None
    change = f", {facts['added']:,} of them new" if facts["added"] >= 0 else ""
    return f"{index} has {count_of(facts['after'], 'document')}{change}"


def _by_input(inputs: Sequence[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    """Yield a line for each input, or for those that lost most, unless the outcome says it all."""
    if len(inputs) == 1 and len(inputs[0]["duplicate_of"]) < 2:
        return
    rest = len(inputs) - _INPUTS_SHOWN
    shown = sorted(inputs, key=lambda it: -it["removed"])[:_INPUTS_SHOWN] if rest > 0 else inputs
    for at, it in enumerate(shown):
        sources = [
            f"{count:,} of {'its own' if name == it['file'] else name}"
            for name, count in it["duplicate_of"].items()
        ]
        listed = ", ".join(sources[:_SOURCES_SHOWN]) + ", ..." * (len(sources) > _SOURCES_SHOWN)
        line = f"{it['file']}: kept {it['kept']:,} of {it['documents']:,}"
        yield "" if at else "Inputs", line + f"; duplicates: {listed}" * bool(sources)
    if rest > 0:
        yield "", f"and {rest:,} more, which lost fewer; --json lists all"


def print_run(
    summary: dict[str, Any],
    outcome: str,
    lines: Sequence[tuple[str, object]],
    options: RunOptions,
    *,
    as_json: bool,
) -> None:
    """Print the summary of a search for matches, with the command's own `lines` last."""
    if not as_json:
        print_summary(outcome, summary["seconds"], [*_details(summary, options), *lines])
        return
    method = METHODS[summary["method"]]
    chosen = vars(options) | {name: summary[name] for name in ("method", "threshold", "shingle")}
    chosen["keep"] = [method.keep if options.against is None else "first"]
    print_record(summary, **chosen | {"linkage": method.linkage})


def _details(summary: dict[str, Any], options: RunOptions) -> Iterator[tuple[str, str]]:
    """Yield the run's settings, the references that it found, and the rows that took no part."""
    yield "Match", _match(summary, options)
    if fields := summary.get("fields"):
        shares = [f"{preview(it['name'], 40)} {it['weight']:.0%}" for it in fields[:_FIELDS_SHOWN]]
        rest = len(fields) - len(shares)
        yield "Fields", ", ".join(shares) + f" and {rest:,} more" * bool(rest)
    if rules := _rules(summary):
        yield "Rules", rules
    if changes := summary.get("changed_by_decisions"):
        from docsim.duplicates.review.effects import in_words

        yield "Answers", in_words(changes)
    if summary.get("held_back"):
        yield from _held_back(summary)
    if references := summary.get("references"):
        yield "Found", _found(references)
        for item in references["items"][:_REFERENCES_SHOWN]:
            files, more = item["found_in"][0], len(item["found_in"]) - 1
            files += f" and {count_of(more, 'other file')}" if more else ""
            where = f"in {count_of(item['rows'], 'row')} of {files}"
            yield "", f"id {preview(str(item['id']), 40)} of {item['file']}, {where}"
    counts = {"reference": references and references["too_short"], "row": summary.get("too_short")}
    if short := " and ".join(count_of(count, name) for name, count in counts.items() if count):
        yield "Short", f"{short} under {summary['min_words']} words, matched only by copies"
    if summary["blank"]:
        yield "Blank", f"{count_of(summary['blank'], 'row')} with no text to match"
    if summary["skipped"]:
        yield "Skipped", count_of(summary["skipped"], "bad row")


def _held_back(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from docsim.duplicates.safety import remedies

    count, remedy = remedies.held_back_wording(summary)
    yield "Conflict", count
    if example := summary["held_back_example"]:
        yield "", remedies.conflict_in_words(example)
    yield "", f"{remedy} {remedies.as_flags(remedies.IGNORE_CONFLICTS)}."


def _match(summary: dict[str, Any], options: RunOptions) -> str:
    match: str = summary["method"]
    if not METHODS[match].verbatim:
        match += f" of {summary['shingle']} shingles" if summary["shingle"] else ""
        match += f", at least {summary['threshold']:g}"
        if "normalize" in summary:
            match += f", under the {summary['normalize']} text rules"
    if options.encoder:
        match += f", {'by' if METHODS[summary['method']].dense else 'with'} {options.encoder}"
    if options.max_distance is not None:
        match += f", and a Word Mover's Distance of at most {options.max_distance:g}"
    return match


def _rules(summary: dict[str, Any]) -> str:
    rules = [f"key {summary['key']}"] if "key" in summary else []
    rules += [f"within {name}" for name in summary.get("within", ())]
    rules += [count_of(summary["decisions"], "decision")] if "decisions" in summary else []
    return ", ".join(rules)


def _found(references: dict[str, Any]) -> str:
    found = f"{references['found']:,} of {count_of(references['documents'], 'reference')}"
    is_cut: bool = references["found"] > _REFERENCES_SHOWN
    return found + f"; the first {_REFERENCES_SHOWN} follow, and --json lists all" * is_cut
