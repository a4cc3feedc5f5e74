"""The second input of a command, whose columns may have other names than the first's."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from docsim.cli.terminal import say
from docsim.errors import UsageError
from docsim.index.reading import open_corpus
from docsim.io import Corpus, Paths


def open_queries(
    path: str, reading: Any, column: str | None, threads: int | None, *, labels: bool = False
) -> Corpus:
    """--text and --id name the columns of the documents; a file of queries may well lack them."""
    unwanted = () if labels else ("label",)

    def attempt(*ignored: str) -> Corpus:
        options: Any = {name: reading[name] for name in reading if name not in unwanted + ignored}
        with ExitStack() as stack:
            corpus = open_corpus(Paths([path]), options, column, threads, labels=labels)
            stack.enter_context(corpus).shard(0)
            stack.pop_all()
        return corpus

    if not Path(path).is_file():  # a pipe cannot be tried twice
        return attempt()
    try:
        return attempt()
    except UsageError as first:
        for ignored in (["id"], ["text"], ["id", "text"]):
            with suppress(UsageError):
                corpus = attempt(*ignored)
                flags = " and ".join(f"--{name}" for name in ignored)
                say(f"{path} lacks the column of {flags}, so its own is used, if it has one.")
                return corpus
        raise first
