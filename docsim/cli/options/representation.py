"""The options that say how texts become vectors, for every command that needs them."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from docsim import methods
from docsim.cli.options.text_rules import normalize_option
from docsim.options import ALGORITHMS

Command = TypeVar("Command", bound=Callable[..., Any])

_TEXT_OPTIONS = [
    click.option(
        "--encoder",
        metavar="NAME|PATH",
        help="A sentence-embedding model, used in place of word vectors: its name on Hugging Face, "
        "such as all-MiniLM-L6-v2, which downloads it once, or its folder.",
    ),
    click.option(
        "--vectors",
        metavar="PATH",
        help="Word vectors: a word2vec, GloVe, fastText or gensim file, or a Model2Vec folder. "
        "A gensim file is a pickle, so load only one you trust.  [default: the installed table]",
    ),
    click.option("--stop-words", metavar="english|none|FILE", help="Words to leave out."),
]
_OPTIONS = [
    *_TEXT_OPTIONS,
    click.option(
        "--embedding-column",
        metavar="COL",
        help="A column of your own document vectors, used in place of word vectors.",
    ),
]
shingle_option = click.option(
    "--shingle", metavar="auto|word:N|char:N", help="What jaccard compares.  [default: auto]"
)
mix_option = click.option(
    "--mix", type=float, metavar="0..1", help="The share of TF-IDF in hybrid.  [default: 0.6]"
)


def method_option(command: methods.Command) -> Callable[[Command], Command]:
    """Add the parameter `method`, with the command's choices; None if not given."""
    names = methods.method_names(command)
    listed = "; ".join(f"{name}: {methods.METHODS[name].summary}" for name in names)
    default = methods.default_method(command)
    if (other := methods.default_method(command, with_embeddings=True)) != default:
        default += f"; {other} with --encoder or --embedding-column"
    return click.option(
        "--method",
        type=click.Choice(names),
        metavar="NAME",
        help=f"What to compare. {listed}.  [default: {default}]",
    )


_METHOD_OPTIONS: list[Callable[..., Any]] = [
    method_option("search"),
    *_OPTIONS,
    mix_option,
    click.option(
        "--stem",
        metavar="LANGUAGE|none",
        help="How bm25 and bm25+embedding reduce words to their stems.  [default: english]",
    ),
    shingle_option,
    normalize_option,
    click.option(
        "--algorithm",
        type=click.Choice(ALGORITHMS),
        help="How hits are found. lsh, sketch and forest can miss some.  [default: auto]",
    ),
    click.option("--seed", type=int, metavar="N", help="Of the hash functions.  [default: 1]"),
]

threads_option = click.option(
    "--threads", type=int, metavar="N", help="How many to work with.  [default: one a core]"
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the summary as one JSON object."
)


def text_options(command: Command) -> Command:
    """Add the parameters of `TextOptions`; None if not given."""
    for option in reversed(_TEXT_OPTIONS):
        command = option(command)
    return command


def representation_options(command: Command) -> Command:
    """Add the parameters of `MethodOptions` but `mix`; None if not given."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def method_options(command: Command) -> Command:
    """Add the options of `Index.build` that choose the similarity; None if not given."""
    for option in reversed(_METHOD_OPTIONS):
        command = option(command)
    return command


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user gave, so that the library's defaults stand for the others."""
    return {name: value for name, value in options.items() if value is not None}
