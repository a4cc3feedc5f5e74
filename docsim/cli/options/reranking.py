"""The options that ask for Word Mover's Distance, for every command that offers it."""

from collections.abc import Callable
from typing import Any

import click

from docsim.cli.options.representation import Command
from docsim.methods import RERANKERS, WORD_WEIGHTS
from docsim.options import CANDIDATES as DEFAULT_CANDIDATES


def number_or_word(kind: type) -> Callable[[Any, Any, str | None], object]:
    """A callback for options such as `N|all`. The library checks the value."""

    def parse(_context: Any, _option: Any, value: str | None) -> object:
        try:
            return value and kind(value)
        except ValueError:
            return value

    return parse


_RERANK = click.option(
    "--rerank",
    type=click.Choice(RERANKERS),
    help="Judge what the method finds by Word Mover's Distance. Best with --stop-words english.",
)
_CANDIDATES = click.option(
    "--candidates",
    metavar="N|all",
    callback=number_or_word(int),
    help="How many of the method's best hits to rerank; all is the exact search over everything."
    f"  [default: {DEFAULT_CANDIDATES}, or twice k if that is more]",
)
_MAX_DISTANCE = click.option(
    "--max-distance",
    type=float,
    metavar="0..2",
    help="With --rerank wmd, the greatest distance of a match.",
)
_WORD_WEIGHTS = click.option(
    "--word-weights",
    type=click.Choice(WORD_WEIGHTS),
    help=f"With --rerank wmd, what a word weighs.  [default: {WORD_WEIGHTS[0]}]",
)


def reranking_options(command: Command) -> Command:
    """Add the parameters `rerank`, `candidates` and `word_weights`; None if not given."""
    return _RERANK(_CANDIDATES(_WORD_WEIGHTS(command)))


def pair_reranking_options(command: Command) -> Command:
    """Add the parameters `rerank`, `max_distance` and `word_weights`; None if not given."""
    return _RERANK(_MAX_DISTANCE(_WORD_WEIGHTS(command)))
