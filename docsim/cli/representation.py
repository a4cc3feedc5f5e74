"""The options that say how texts become vectors, for every command that needs them."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

_OPTIONS = [
    click.option(
        "--vectors",
        metavar="PATH",
        help="Word vectors: a word2vec, GloVe, fastText or gensim file, or a Model2Vec folder. "
        "A gensim file is a pickle, so load only one you trust.  [default: the installed table]",
    ),
    click.option(
        "--embedding-column",
        metavar="COL",
        help="A column of your own document vectors, used in place of word vectors.",
    ),
    click.option("--stop-words", metavar="english|none|FILE", help="Words to leave out."),
]


def representation_options(command: Command) -> Command:
    """Add the parameters `vectors`, `embedding_column` and `stop_words`; None if not given."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
