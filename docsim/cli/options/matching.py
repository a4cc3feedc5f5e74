"""What `dedupe` and `pairs` share: their options, their run and the lines of their summary."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.options.help import SectionedCommand
from docsim.cli.options.reading import reading_options
from docsim.cli.options.representation import (
    json_option,
    method_option,
    mix_option,
    representation_options,
    threads_option,
)
from docsim.cli.options.reranking import pair_reranking_options
from docsim.cli.options.text_rules import normalize_option
from docsim.cli.terminal import count_of, print_json, say
from docsim.errors import UsageError, preview
from docsim.methods import METHODS
from docsim.options import RunOptions

if TYPE_CHECKING:
    from docsim.io import Paths

_REFERENCES_SHOWN = 5

against_option = click.option(
    "--against",
    multiple=True,
    metavar="REF",
    help="Match rows against these files or this index only, not against each other.",
)


def rule_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--key` and `--within`."""
    key = click.option(
        "--key",
        metavar="COL",
        help="An identifier, such as a DOI. Equal keys always match and different keys never; a "
        "row without one is judged by its text.",
    )
    within = click.option(
        "--within",
        multiple=True,
        metavar="COL",
        help="Rows match only if this column is equal. Repeat it for several.",
    )
    return key(within(command))


_MATCHING: list[Callable[..., Any]] = [
    method_option("dedupe"),
    click.option(
        "--threshold",
        type=float,
        metavar="0..1",
        help="The least similarity of a match.  [default: 0.7; for the cosine methods 0.9; for "
        "learned 0.5]",
    ),
    click.option(
        "--shingle",
        default="auto",
        show_default=True,
        metavar="auto|word:N|char:N",
        help="What jaccard and containment compare. auto is word:5, but for jaccard on short "
        "texts char:5.",
    ),
    normalize_option,
    against_option,
    rule_options,
    click.option(
        "--decisions",
        metavar="FILE",
        help="A table a, b, duplicate of your own answers, which bind. learned learns from it.",
    ),
    click.option(
        "--recall",
        type=float,
        default=0.99,
        show_default=True,
        metavar="0..1",
        help="The least chance of finding a pair that lies exactly at the threshold.",
    ),
    click.option("--seed", default=1, metavar="N", help="Of the hash functions.  [default: 1]"),
    representation_options,
    mix_option,
    pair_reranking_options,
]
_RESOURCES: list[Callable[..., Any]] = [
    threads_option,
    click.option(
        "--memory",
        metavar="SIZE",
        help="Beyond this, such as 4GB, spill to disk.  [default: half of what is free]",
    ),
    click.option(
        "--work-dir",
        metavar="DIR",
        help="Spill here, and resume from here after a kill.  [default: the temporary folder]",
    ),
    click.option(
        "--scheduler",
        metavar="local|ADDRESS",
        help="Run on Dask: a cluster started here, or the one at this address.",
    ),
    json_option,
]


class MatchingCommand(SectionedCommand):
    """A command with `--against`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = list(args)
        rest = super().parse_args(ctx, args)
        inputs = ctx.params.get("inputs") or ()
        # An unquoted `--against test*` would make inputs of all the references but the first.
        for flag, _, following in zip(words, words[1:], words[2:], strict=False):
            if flag == "--against" and following in inputs and len(inputs) > 1:
                raise UsageError(
                    f"Is {following} an input or a reference? Put the inputs before --against, and "
                    "quote a glob of references or repeat --against for each."
                )
        return rest


def matching_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the inputs and the shared options. `as_call` takes them all but `as_json`."""
    inputs = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
    decorators: list[Callable[..., Any]] = [inputs, *_MATCHING, reading_options, *_RESOURCES]
    for decorate in reversed(decorators):
        command = decorate(command)
    return command


def resource_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--threads`, `--memory`, `--work-dir`, `--scheduler` and `--json`."""
    for decorate in reversed(_RESOURCES):
        command = decorate(command)
    return command


def as_call(
    inputs: tuple[str, ...], against: tuple[str, ...], reading: dict[str, Any], **options: Any
) -> tuple["Paths", RunOptions]:
    """The documents and the keywords that a Python user would pass."""
    from docsim.io import Paths

    keywords = {**options, **reading, "against": Paths(against) if against else None}
    return Paths(inputs), RunOptions.of(keywords)


def main_output(output: str | None, others: list[str | None], *, as_json: bool) -> str | None:
    """Where the results go: without `-o`, to standard output, unless that is otherwise taken."""
    if as_json and "-" in (output, *others):
        raise UsageError("--json prints to standard output, so write the results to a file.")
    if output is None and not as_json and "-" not in others and not sys.stdout.isatty():
        return "-"
    return output


def print_summary(
    summary: dict[str, Any],
    outcome: str,
    written: dict[str, str | None],
    options: dict[str, Any],
    *,
    as_json: bool,
) -> None:
    """The outcome in a line, then the settings, the rows that took no part, and the outputs."""
    if as_json:
        print_json(summary)
        return
    shingle = f" of {summary['shingle']} shingles" if summary["shingle"] else ""
    lines = {"Match": f"{summary['method']}{shingle}, at least {summary['threshold']:g}"}
    if "normalize" in summary:
        lines["Match"] += f", under the {summary['normalize']} text rules"
    if METHODS[summary["method"]].verbatim:
        lines["Match"] = summary["method"]
    if options["encoder"]:
        lines["Match"] += f", by {options['encoder']}"
    if options["max_distance"] is not None:
        lines["Match"] += f", and a Word Mover's Distance of at most {options['max_distance']:g}"
    if rules := _rules(summary):
        lines["Rules"] = rules
    if references := summary.get("references"):
        lines["Found"] = _found(references)
    counts = {"reference": references and references["too_short"], "row": summary.get("too_short")}
    if short := " and ".join(count_of(count, name) for name, count in counts.items() if count):
        lines["Short"] = f"{short} under {summary['min_words']} words, matched only by copies"
    if summary["blank"]:
        lines["Blank"] = f"{count_of(summary['blank'], 'row')} with no text to match"
    if summary["skipped"]:
        lines["Skipped"] = count_of(summary["skipped"], "bad row")
    lines |= {name: path for name, path in written.items() if path not in (None, "-")}
    say(f"{outcome} ({summary['seconds']:.1f} s)")
    for name, value in lines.items():
        say(f"  {name:<9}{value}")
        for item in (
            references["items"][:_REFERENCES_SHOWN] if name == "Found" and references else ()
        ):
            files, more = item["found_in"][0], len(item["found_in"]) - 1
            files += f" and {count_of(more, 'other file')}" if more else ""
            where = f"in {count_of(item['rows'], 'row')} of {files}"
            say(f"{'':11}id {preview(str(item['id']), 40)} of {item['file']}, {where}")


def _rules(summary: dict[str, Any]) -> str:
    rules = [f"key {summary['key']}"] if "key" in summary else []
    rules += [f"within {name}" for name in summary.get("within", ())]
    rules += [count_of(summary["decisions"], "decision")] if "decisions" in summary else []
    return ", ".join(rules)


def _found(references: dict[str, Any]) -> str:
    found = f"{references['found']:,} of {count_of(references['documents'], 'reference')}"
    is_cut: bool = references["found"] > _REFERENCES_SHOWN
    return found + f"; the first {_REFERENCES_SHOWN} follow, and --json lists all" * is_cut
