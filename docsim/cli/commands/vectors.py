"""`docsim vectors`."""

from typing import Any

import click

from docsim.cli.flags import READ, Command, count_option, flag, flags, inputs_argument, json_option
from docsim.cli.terminal import count_of, print_json, print_summary
from docsim.errors import UsageError
from docsim.options import SEED, RunOptions
from docsim.text.rules import STANDARD


@click.group("vectors")
def vectors() -> None:
    """Train word vectors on your own documents.

    \b
    Examples:
      docsim vectors train tickets.csv -o tickets.vec
      docsim search tickets.csv "card was declined" --vectors tickets.vec
    """


@vectors.command(cls=Command)
@inputs_argument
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
@count_option("--dimensions", 100, "The length of a vector.")
@count_option("--window", 5, "The words on each side that count as context.")
@count_option("--min-count", 2, "Leave out words that occur less often.")
@count_option("--epochs", 10, "Passes over the documents.")
@flag("seed", type=click.IntRange(0, 2**32 - 1), default=SEED, help="The seed of the training.")
@click.option("--parallel", is_flag=True, help="Use every core. No two runs then agree exactly.")
@flags("normalize", *READ)
@json_option
def train(inputs: Any, output: str, parallel: bool, as_json: bool, **options: Any) -> None:
    """Train word2vec or fastText vectors, for use with --vectors.

    \b
    Examples:
      docsim vectors train tickets.csv -o tickets.vec
      docsim vectors train notes/ -o notes.bin --model fasttext --dimensions 200
    """
    from docsim.core.resources import thread_count
    from docsim.execution.context import RunContext
    from docsim.io import Corpus
    from docsim.io.formats.table import split_suffixes
    from docsim.vectors import training
    from docsim.vectors.files import require_gensim

    require_gensim("Training word vectors", "train elsewhere into a .vec file, which needs none")
    suffix, compression = split_suffixes(output)
    if compression == "zstd" or output == "-":
        raise UsageError("Write word vectors to a file that is plain, or ends in .gz, .bz2 or .xz.")
    given = RunOptions.of(options)
    settings = {name: it for name, it in options.items() if name not in ("normalize", *READ)}
    with RunContext(given) as context:
        corpus = context.add_input(Corpus(inputs, given.reading))
        outputs = context.claim_outputs(other=[output])
        texts = corpus.read().texts
        workers, rules = thread_count(None if parallel else 1), STANDARD.unless(given.normalize)
        model = training.train(texts, workers=workers, rules=rules, **settings)
        with outputs.open(output) as file:
            training.write_vectors(model, file, suffix)
    words, seconds = len(model.wv), context.seconds
    if as_json:
        counts = {"documents": len(texts), "skipped": corpus.skipped, "words": words}
        print_json({**counts, **settings, "seconds": seconds})
    else:
        trained = f"Trained {settings['model']} vectors for {count_of(words, 'word')}"
        print_summary(f"{trained} on {count_of(len(texts), 'document')}, into {output}", seconds)
