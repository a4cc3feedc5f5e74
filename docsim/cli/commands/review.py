"""`docsim review`."""

import sys
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.flags import (
    READ,
    Command,
    count_option,
    flag,
    flags,
    given_arguments,
    inputs_argument,
)
from docsim.cli.terminal import count_of, say
from docsim.errors import UsageError
from docsim.options import RunOptions, as_words, for_shell

if TYPE_CHECKING:
    from docsim.duplicates.review.session import Review


@click.command("review", cls=Command)
@inputs_argument
@flag(
    "decisions",
    required=True,
    help="The answers so far, to which new ones are added. It need not exist yet.",
)
@count_option("-n", 10, "How many questions.")
@click.option(
    "-o",
    "--output",
    metavar="QUESTIONS",
    help="Write the questions as a table to fill in, such as questions.xlsx, and ask nothing here.",
)
@click.option(
    "--add",
    multiple=True,
    metavar="FILE",
    help="First add the answers of this filled-in table to --decisions. Without -o, only do that.",
)
@flag(
    "against",
    help="Ask about rows and these files or this index only, not about rows and each other.",
)
@flags("key", "within", "encoder", *READ, "threads")
def review(inputs: Any, n: int, output: str | None, add: tuple[str, ...], **options: Any) -> None:
    """Say which doubtful pairs are duplicates.

    INPUT is files, folders, globs, URLs, or - for standard input. In a terminal, press y for the
    same, n for different, s to skip, u to undo and q to quit. Each answer is saved at once, and
    the next question is chosen from the answers so far. dedupe obeys the answers, and its --method
    learned also learns from them. So does link, from those of review LEFT --against RIGHT.

    \b
    Examples:
      docsim review refs.ris --decisions decisions.csv -n 50
      docsim review refs.ris --decisions decisions.csv -o questions.xlsx
      docsim review refs.ris --decisions decisions.csv --add questions.xlsx
      docsim dedupe refs.ris --decisions decisions.csv --method learned -o clean.ris
    """
    asks, decisions = not output and not add, options["decisions"]
    is_piped = any("-" in side.paths for side in (inputs, options.get("against")) if side)
    if asks and not _has_terminal(piped=is_piped):
        raise UsageError(
            "There is no terminal to ask in. Add -o questions.csv or -o questions.xlsx, to have "
            "the questions as a table to fill in."
        )
    from docsim.cluster.decisions import read_decisions
    from docsim.duplicates.review.session import start_review
    from docsim.index.snapshot import is_index

    added = [decision for path in add for decision in read_decisions(path)]
    review = start_review(inputs, RunOptions.of(options), table=output, appends=asks or bool(add))
    before = len(review.decisions)
    review.add(added)
    try:
        if asks and review.question:
            from docsim.cli.review_screen import ask

            ask(review, n)
    finally:
        if asks or add:
            say(_saved(review, before, decisions))
    written = review.write(output, n) if output else 0
    words = given_arguments(without=["n", "output", "add"])
    if written:
        place = "standard output" if output == "-" else output
        say(f"Wrote {count_of(written, 'question')} to {place}")
        say("Put yes or no in the column duplicate, and then run:")
        filled = "FILLED.csv" if output == "-" else str(output)
        say(f"  {for_shell(['docsim', 'review', *words, '--add', filled])}")
        return
    if not review.question:
        say("No question is left: all pairs that resemble each other are settled or skipped.")
    against = options["against"].paths if "against" in options else []
    if review.decisions and len(inputs.paths) == len(against) == 1 and not is_index(against[0]):
        linking = given_arguments(without=["n", "output", "add", "against"])
        linking[1:1] = as_words({}, against)
        say("To link the two tables by the answers, run this with -o FILE:")
        say(f"  {for_shell(['docsim', 'link', *linking])}")
    if review.decisions:
        say("To apply the answers, run this with -o FILE:")
        say(f"  {for_shell(['docsim', 'dedupe', *words, '--method', 'learned'])}")


def _has_terminal(*, piped: bool) -> bool:
    """Return whether questions can be asked. If documents are piped in, keys come from the tty."""
    return sys.stdout.isatty() and (piped or sys.stdin.isatty())


def _saved(review: "Review", before: int, path: str) -> str:
    answers = [duplicate for *_, duplicate in review.decisions]
    if not answers:
        return "No answers to save"
    return (
        f"Added {count_of(len(answers) - before, 'answer')} to {path}, which holds "
        f"{answers.count(True):,} same and {answers.count(False):,} different"
    )
