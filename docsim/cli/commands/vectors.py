"""`docsim vectors`."""

import time
from collections.abc import Callable
from typing import Any

import click

from docsim.cli.options.help import SectionedCommand
from docsim.cli.options.reading import reading_options
from docsim.cli.options.representation import Command, json_option
from docsim.cli.options.text_rules import normalize_option
from docsim.cli.terminal import count_of, print_json, say
from docsim.errors import UsageError
from docsim.text.rules import STANDARD


def _count_option(flag: str, default: int, help: str) -> Callable[[Command], Command]:
    kind = click.IntRange(min=1)
    return click.option(flag, type=kind, default=default, show_default=True, metavar="N", help=help)


@click.group("vectors")
def command() -> None:
    """Train word vectors on your own documents.

    \b
    Examples:
      docsim vectors train tickets.csv -o tickets.vec
      docsim search tickets.csv "card was declined" --vectors tickets.vec
    """


@command.command(cls=SectionedCommand)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    required=True,
    help="NAME.bin is binary, NAME.kv is gensim's pickle, and any other name is text.",
)
@click.option(
    "--model",
    type=click.Choice(["word2vec", "fasttext"]),
    default="word2vec",
    show_default=True,
    help="fasttext also learns character n-grams, so that it can place unseen words.",
)
@_count_option("--dimensions", 100, "The length of a vector.")
@_count_option("--window", 5, "The words on each side that count as context.")
@_count_option("--min-count", 2, "Leave out words that occur less often.")
@_count_option("--epochs", 10, "Passes over the documents.")
@click.option(
    "--seed",
    type=click.IntRange(0, 2**32 - 1),
    default=1,
    show_default=True,
    metavar="N",
    help="Of the training.",
)
@click.option("--parallel", is_flag=True, help="Use every core. No two runs then agree exactly.")
@normalize_option
@reading_options
@json_option
def train(
    inputs: tuple[str, ...],
    output: str,
    parallel: bool,
    normalize: str | None,
    reading: Any,
    as_json: bool,
    **options: Any,
) -> None:
    """Train word2vec or fastText vectors, for use with --vectors.

    \b
    Examples:
      docsim vectors train tickets.csv -o tickets.vec
      docsim vectors train notes/ -o notes.bin --model fasttext --dimensions 200
    """
    started = time.perf_counter()
    from docsim.core.resources import thread_count
    from docsim.io import Corpus, Outputs, Paths
    from docsim.io.formats.table import split_suffixes
    from docsim.vectors import training
    from docsim.vectors.files import require_gensim

    require_gensim("Training word vectors", "train elsewhere into a .vec file, which needs none")
    suffix, compression = split_suffixes(output)
    if compression == "zstd" or output == "-":
        raise UsageError("Write word vectors to a file that is plain, or ends in .gz, .bz2 or .xz.")
    with Corpus(Paths(inputs), reading) as corpus, Outputs([], [corpus], other=[output]) as outputs:
        texts = corpus.read().texts
        workers, rules = thread_count(None if parallel else 1), STANDARD.unless(normalize)
        model = training.train(texts, workers=workers, rules=rules, **options)
        with outputs.open(output) as file:
            training.write_vectors(model, file, suffix)
    words, seconds = len(model.wv), round(time.perf_counter() - started, 3)
    if as_json:
        counts = {"documents": len(texts), "skipped": corpus.skipped, "words": words}
        print_json({**counts, **options, "seconds": seconds})
    else:
        say(
            f"Trained {options['model']} vectors for {count_of(words, 'word')} on "
            f"{count_of(len(texts), 'document')}, into {output} ({seconds:.1f} s)"
        )
