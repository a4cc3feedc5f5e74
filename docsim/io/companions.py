"""A second input (queries, a test set, a reference), whose columns may be named otherwise."""

from collections.abc import Sequence, Sized
from contextlib import ExitStack, suppress
from typing import Any

from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.io.columns.fields import field_name, listed, split_selectors
from docsim.io.columns.remembered import ColumnNames, absent_from
from docsim.io.corpus import Corpus
from docsim.io.options import ReadOptions


def open_companion(
    source: Any,
    reading: ReadOptions,
    *,
    columns: Sequence[str] = (),
    labels: bool = False,
    fields: bool = False,
    citations: bool = False,
    threads: int | None = None,
) -> Corpus:
    """`text` and `id` name the first input's columns. If this one lacks them, its own are found."""

    def attempt(*ignored: str) -> Corpus:
        options: Any = {key: value for key, value in reading.items() if key not in ignored}
        return Corpus(
            source,
            options,
            columns=columns,
            labels=labels,
            fields=fields,
            citations=citations,
            threads=threads,
        )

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
        named = ColumnNames.of(corpus.settings)
        for ignored in (["id"], ["text"], ["id", "text"]):
            if "text" in ignored and any("|" in name for name in named.text):
                continue  # the user has named this input's column too, but wrongly
            with suppress(UsageError):
                other = settled(attempt(*ignored))
                if not _drops_a_text(other, named):
                    _tell_of_stand_ins(other, named)
                    return other
                other.__exit__()
        raise


def _drops_a_text(corpus: Corpus, named: ColumnNames) -> bool:
    """Whether it has a named text column and reads another, and so would miss its true matches."""
    read = [split_selectors(field_name(field))[0] for field in corpus.shard(0).selection.texts]
    return absent_from(read, named.text) != absent_from(corpus.column_names, named.text)


def _tell_of_stand_ins(corpus: Corpus, named: ColumnNames) -> None:
    shard = corpus.shard(0)
    where = shard.source.name if corpus.files else "The second input"
    ids = [shard.selection.id] if shard.selection.id else []
    for role, fields in [("text", shard.selection.sampled_texts), ("id", ids)]:
        if absent := absent_from(shard.column_names, named.in_role(role)):
            origin = listed([field_name(field) for field in fields]) or "the row number"
            warn(f"{where} lacks the column {absent[0]!r}, so its {role} is taken from {origin}.")
