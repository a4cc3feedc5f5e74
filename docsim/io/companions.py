"""A second input (queries, a test set, a reference), whose columns may be named otherwise."""

from collections.abc import Sequence, Sized
from contextlib import ExitStack, suppress
from typing import Any

from docsim.errors import UsageError, option_named
from docsim.io.corpus import Corpus
from docsim.io.options import ReadOptions
from docsim.runtime.monitor import warn


def open_companion(
    source: Any,
    reading: ReadOptions,
    *,
    columns: Sequence[str] = (),
    labels: bool = False,
    threads: int | None = None,
) -> Corpus:
    """`text` and `id` name the first input's columns. If this one lacks them, its own are found."""
    unwanted = () if labels else ("label",)

    def attempt(*ignored: str) -> Corpus:
        options: Any = {
            key: value for key, value in reading.items() if key not in unwanted + ignored
        }
        return Corpus(source, options, columns=columns, labels=labels, threads=threads)

    def settled(corpus: Corpus) -> Corpus:
        with ExitStack() as unless_all_is_well:
            unless_all_is_well.enter_context(corpus).shard(0)
            unless_all_is_well.pop_all()
        return corpus

    corpus = attempt()
    is_in_memory = isinstance(source, Sized) and not corpus.files
    if not is_in_memory and corpus.fingerprint() is None:  # a stream cannot be tried twice
        return corpus
    try:
        return settled(corpus)
    except UsageError:
        for ignored in (["id"], ["text"], ["id", "text"]):
            with suppress(UsageError):
                corpus = settled(attempt(*ignored))
                flags = " and ".join(map(option_named, ignored))
                name = corpus.shard(0).source.name
                where = name if corpus.files else "The second input"
                warn(f"{where} lacks the column of {flags}, so its own is used, if it has one.")
                return corpus
        raise
