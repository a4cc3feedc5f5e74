"""`docsim compare`."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.flags import READ, Command, flag, flags, json_option
from docsim.cli.passages import heading, marked, page_width, print_beside
from docsim.cli.terminal import count_of, print_json, print_table
from docsim.errors import DataError, UsageError, preview
from docsim.methods import method_names
from docsim.options import RunOptions

if TYPE_CHECKING:
    from docsim.explain.comparison import Comparison

# One word with a slash or an extension, or anything with the extension of a document.
_FILE_NAME = re.compile(
    r"\S*[/\\]\S*|\S*\.[a-z]\w{0,7}|(\.{0,2}|~)/.*"
    r"|.*\.(txt|text|md|markdown|rst|x?html?|jsonl?|[ct]sv|pdf|docx?|gz)",
    re.IGNORECASE,
)
# Beside a file, a lone word is a mistyped name. Scripts without spaces lie beyond this range.
_WORD = re.compile("[!-\u0dff]+")
_MOVES_SHOWN = _TERMS_SHOWN = 10


@click.command("compare", cls=Command)
@click.argument("a")
@click.argument("b")
@click.option("--texts", is_flag=True, help="A and B are texts, even if they look like file names.")
@flag("corpus")
@flag(
    "method",
    type=click.Choice(method_names("compare")),
    metavar="learned",
    help="Also ask the model of dedupe --method learned, and give its reasons.",
)
@flags("shingle", "normalize", "encoder", "vectors", "stop_words", "mix")
@flag("word_weights", help="What a word weighs in Word Mover's Distance.")
@flags(*READ, "threads")
@json_option
def compare(a: str, b: str, texts: bool, as_json: bool, **options: Any) -> None:
    """Compare two files or texts by every measure, and show why.

    A and B are each a file that holds one text, - for standard input, or the text itself. The
    options of reading apply to --corpus, and --encoding to A and B as well.

    \b
    Examples:
      docsim compare draft.md final.md
      docsim compare "Obama speaks to the media" "The President greets the press"
      docsim compare "card declined" "my card was refused" --corpus tickets.csv --method learned
    """
    are_files = (False, False) if texts else _which_are_files(a, b)
    corpus = options["corpus"].paths if "corpus" in options else ()
    if [a, b, *corpus].count("-") > 1 and not texts:
        raise UsageError("Standard input can be read only once, so give - only once.")

    from docsim.explain.comparison import compare

    reading = RunOptions.of(options).reading
    result = compare(
        _source(a, reading) if are_files[0] else a,
        _source(b, reading) if are_files[1] else b,
        **options,
    )
    files = [name if is_file else None for name, is_file in zip((a, b), are_files, strict=True)]
    if as_json:
        print_json({"file_a": files[0], "file_b": files[1], **result.summary})
    else:
        _print(result, files, "the encoder's" if options.get("encoder") else "word")


def _which_are_files(a: str, b: str) -> tuple[bool, bool]:
    # Unlike Path.exists, this does not fail on a text too long to be a name.
    a_exists, b_exists = (name == "-" or os.path.exists(name) for name in (a, b))  # noqa: PTH110
    for name, exists, beside_file in ((a, a_exists, b_exists), (b, b_exists, a_exists)):
        if not exists and (_FILE_NAME.fullmatch(name) or (beside_file and _WORD.fullmatch(name))):
            raise DataError(f"{name[:300]}: no such file. To compare two texts, add --texts.")
    return a_exists, b_exists


def _source(name: str, reading: Any) -> str | Path:
    from docsim.explain.comparison import read_text
    from docsim.io.options import Settings
    from docsim.io.storage.pipes import Pipe

    if Path(name).is_file() or Path(name).is_dir():
        return Path(name)
    pipe = Pipe("standard input", sys.stdin.buffer) if name == "-" else Pipe(name)
    try:
        return read_text(pipe, Settings.of(reading))
    finally:
        pipe.close()


def _print(result: "Comparison", files: list[str | None], vectors: str) -> None:
    from rich.text import Text

    from docsim.report.parts import rounded_down

    for label, file, text in zip("AB", files, (result.a, result.b), strict=True):
        kind = "text" if file is None else "standard input" if file == "-" else f"file {file}"
        size = count_of(len(text), "character")
        click.echo(f"{click.style(label, bold=True)}  {preview(kind, 300)}, {size}")
    click.echo()
    similarities = [
        ("jaccard", result.jaccard, f"{result.shingle} shingles that both have, of all"),
        ("A in B", result.a_in_b, "of A's shingles, those that B has"),
        ("B in A", result.b_in_a, "of B's shingles, those that A has"),
        ("bow", result.bow, "cosine of word counts"),
        ("tfidf", result.tfidf, "cosine, with rare words counting more"),
        ("embedding", result.embedding, f"cosine of {vectors} vectors"),
        ("hybrid", result.hybrid, "tfidf and embedding, mixed"),
    ]
    if result.learned is not None:
        similarities.append(("learned", result.learned, "probability that they are one document"))
    rows = [(name, value and rounded_down(value), about) for name, value, about in similarities]
    rows.append(("wmd", result.wmd, "distance that the words move: 0 is the same"))
    print_table(["Measure", "Value", "Meaning"], rows)
    for note in result.notes:
        print_beside("", Text(preview(note, 400), "dim"))
    _print_reasons(result)
    _print_passages(result)
    _print_terms(result)
    _print_moves(result)


def _print_reasons(result: "Comparison") -> None:
    from rich.text import Text

    if result.reasons_for or result.reasons_against:
        heading("Reasons", "of the learned model, strongest first")
    for label, reasons in (("For", result.reasons_for), ("Against", result.reasons_against)):
        if reasons:
            print_beside(f"{label:<9}", Text("; ".join(reasons)))


def _print_passages(result: "Comparison") -> None:
    texts, sides = (result.a, result.b), (result.passages_a, result.passages_b)
    if all(passage.shared for passages in sides for passage in passages):
        heading("Passages", "no words differ")
    else:
        heading("Passages", "[in brackets] what the other text lacks")
        for side, (text, passages) in enumerate(zip(texts, sides, strict=True)):
            line = marked(text, passages, side, context=60, most=15 * page_width())
            print_beside(f"{'AB'[side]}  ", line)


def _print_terms(result: "Comparison") -> None:
    if terms := result.terms:
        shown = f"; the top {_TERMS_SHOWN} of {len(terms):,}" * (len(terms) > _TERMS_SHOWN)
        heading("Shared terms", f"what each adds to the cosines{shown}")
        rows = [(preview(it.term, 25), it.tfidf, it.bow) for it in terms[:_TERMS_SHOWN]]
        print_table(["Term", "tfidf", "bow"], rows)


def _print_moves(result: "Comparison") -> None:
    if moves := [move for move in result.moves if move.source != move.target]:
        staying = 1 - sum(move.weight for move in moves)
        shown = f"; the costliest {_MOVES_SHOWN} of {len(moves):,}" * (len(moves) > _MOVES_SHOWN)
        heading("Word moves", f"{abs(staying):.0%} of the weight stays in place{shown}")
        print_table(
            ["From A", "To B", "Weight", "Distance"],
            [(preview(m.source, 25), preview(m.target, 25), *m[2:]) for m in moves[:_MOVES_SHOWN]],
        )
