"""The corpus: all of a user's inputs, read as one sequence of documents.

`open_companion` opens a second corpus beside a first. `SkipReport` tells of the bad rows that
`on_error="skip"` leaves out, and `listing_skipped` collects them for a file.
"""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence, Sized
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, field, replace
from typing import Any, Self

import pyarrow as pa

from docsim.core.arrays import strings_from_list
from docsim.core.lazy import light_dataclass
from docsim.core.monitor import WarningCollector, stage, warn, watching
from docsim.core.spill import Spool
from docsim.errors import DataError, UsageError
from docsim.io.arrow import join_arrays
from docsim.io.columns.fields import (
    CITATION_ABSTRACT,
    IDENTIFIER,
    OptionalColumn,
    RememberedColumn,
    Sample,
    alternatives,
    citation_fields,
    field_name,
    join_fields,
    listed,
    split_selectors,
)
from docsim.io.columns.ids import join_ids, warn_of_repeated_ids
from docsim.io.columns.labels import join_labels, warn_of_similar_labels
from docsim.io.columns.selection import ColumnNames, Request, Selection, absent_from, select_columns
from docsim.io.destinations import Places
from docsim.io.formats.source import Records, Source
from docsim.io.formats.table import BINARY_FORMATS, WRITABLE_FORMATS, format_of_name
from docsim.io.inputs import find_inputs
from docsim.io.options import Settings
from docsim.io.shards import MAX_PLACES, Batch, RepeatedWarnings, Shard, SkippedRow
from docsim.io.storage.files import AHEAD, open_in_turn
from docsim.old_pickles import support_old_pickles
from docsim.options import Reading

_TABLE_FORMATS = set(WRITABLE_FORMATS) - {"txt"}


@light_dataclass
class Documents:
    """A whole corpus in memory. Without an id column, `ids` are row numbers."""

    texts: pa.Array
    ids: pa.Array
    labels: pa.Array | None
    columns: dict[str, pa.Array]
    has_ids: bool
    named: ColumnNames = field(default_factory=ColumnNames)
    label_column: str | None = None
    """The name of the label column, whether the user named it or it was guessed."""
    column_names: Sequence[str] = ()
    stand_ins: frozenset[str] = frozenset()
    """The roles in which any input's guessed column replaces the one that an index remembers."""
    fields: dict[str, pa.Array] = field(default_factory=dict)
    """The fields that the texts were joined from, if they were requested; see `join_fields`."""

    def __len__(self) -> int:
        return len(self.texts)


class Corpus:
    """The documents of some paths or Python objects, read in batches as often as needed.

    `columns` names further columns to read; `labels` asks for the label column, if there is one.
    `fields` asks for a record's fields, where it has several, both joined and apart.
    `citations` composes the text of a table of citations as that of an RIS record.
    `side` is 0 for the left of two tables to link, and 1 for the right.
    `remembered` columns are read where `options` names none and an input has them.
    Missing files are refused at once, and each file is opened when it is first needed.
    """

    def __init__(
        self,
        source: Any,
        options: Reading,
        *,
        columns: Sequence[str] = (),
        labels: bool = False,
        fields: bool = False,
        citations: bool = False,
        side: int | None = None,
        threads: int | None = None,
        remembered: ColumnNames | None = None,
    ) -> None:
        self.settings = settings = Settings.of(options)
        self._request = Request(tuple(columns), labels, fields, citations, side)
        self.threads = threads
        self._remembered = remembered = remembered or ColumnNames()
        named = (*(settings.text or ["text"]), settings.id or "id", settings.label, *columns)
        named += (*remembered.text, remembered.id, remembered.label)
        sought = [choice for name in named if name for choice in alternatives(name)]
        sought += [bare for bare, selectors in map(split_selectors, sought) if selectors]
        # The text columns also guide the choice of a sheet and of a format.
        opening = replace(settings, text=settings.text or remembered.text)
        self.spool = Spool()
        self.inputs = find_inputs(source, opening, sought, self.spool)
        self.files = [file for input in self.inputs for file in input.files]
        self._identities = [file.identity() for file in self.files]
        self._shards: list[Shard] = []
        self._first: Shard | None = None  # the first input with columns decides on ids and labels
        self._skipped: dict[int, int] = {}  # the bad rows of each input that was read to its end
        self._skipped_now = 0  # the bad rows of the input being read
        self._has_rows = False
        self.skips = SkipReport()
        if self.skips.file:
            Places(self.inputs).claim_file(self.skips.file.path)
        self._repeats = RepeatedWarnings()
        self._optional = [
            name
            for name in columns
            if isinstance(name, OptionalColumn) and name not in (CITATION_ABSTRACT, IDENTIFIER)
        ]
        # The optional columns that some input must have, and no opened one has.
        self._not_found = [it for it in self._optional if not isinstance(it, RememberedColumn)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        for file in self.files:
            file.close()
        for shard in self._shards:
            if shard.source.replay:
                shard.source.replay.close()

    @property
    def size(self) -> int | None:
        """The sum of the `size` of all batches, or `None` if it is not known in advance."""
        sizes = [identity["size"] if identity else None for identity in self._identities]
        sizes = sizes or [shard.size for shard in self.whole_shards()]
        return None if None in sizes else sum(filter(None, sizes))

    @property
    def skipped(self) -> int:
        """The number of bad rows skipped so far."""
        return sum(self._skipped.values()) + self._skipped_now

    @property
    def id_column(self) -> str | None:
        """The name of the id column; `None` if there is none, or no input has been opened."""
        field = self._first.selection.id if self._first else None
        return ".".join(field) if field else None

    @property
    def column_names(self) -> list[str]:
        """The names of the columns that any input has, which opens all of them."""
        return list(dict.fromkeys(it for shard in self.whole_shards() for it in shard.column_names))

    @property
    def is_quick_to_reread(self) -> bool:
        """Whether reading the records again costs less than finding memory to hold them."""
        sources = (self.shard(index).source for index in range(len(self.inputs)))
        return all(
            source.format not in BINARY_FORMATS and (not source.file or source.file.is_plain())
            for source in sources
        )

    def batches(
        self, *, once: bool = False, ahead: int = 0, threads: int | None = None
    ) -> Iterator[Batch]:
        """Yield the documents in order, in batches that are never empty.

        With `once`, a pipe is not recorded for another pass, and each batch is what has arrived.
        `ahead` is how many bytes may be decompressed in advance, which speeds up a full pass.
        `threads` parse the records, if fewer than the corpus's are to.
        """
        pipes = [file for file in self.files if once and file.is_pipe]
        for pipe in pipes:
            pipe.live = True
        for index, shard in enumerate(self._shards_in_turn(ahead)):
            file, replay = shard.source.file, shard.source.replay
            if file and once and (file in pipes or shard.source.format not in BINARY_FORMATS):
                file.recording = False
            if replay and once:
                replay.recording = False
            # Threads read ahead, and so would hold back a pipe's batch until more arrives.
            batches = shard.batches(1 if pipes else threads or self.threads)
            yield from (
                batches if index in self._skipped else self._reporting_bad_rows(shard, batches)
            )

    def read(self) -> Documents:
        """Read the whole corpus into memory, and warn of repeated ids and similar labels."""
        texts, ids, fields = [], [], []
        labels: dict[Source, list[pa.Array]] = defaultdict(list)
        columns: dict[str, list[pa.Array]] = {name: [] for name in self._request.columns}
        with stage("Reading", self.size) as advance:
            for batch in self.batches(ahead=AHEAD):
                texts.append(batch.texts)
                ids.append(batch.ids)
                fields.append(batch.fields)
                labels[batch.records.source].append(batch.labels)
                for name, column in batch.columns.items():
                    columns[name].append(column)
                advance(batch.size)
        all_ids = join_ids(ids, sum(map(len, texts)))
        warn_of_repeated_ids(all_ids)
        first, all_labels = self._first, None
        if first and first.has_labels:
            all_labels = join_labels(list(map(join_arrays, labels.values())))
            warn_of_similar_labels(all_labels)
        label = first.selection.label if first else None
        return Documents(
            join_arrays(texts),
            all_ids,
            all_labels,
            {name: join_arrays(parts) for name, parts in columns.items()},
            bool(first and first.has_ids),
            ColumnNames.of(self.settings),
            ".".join(label) if label else None,
            first.column_names if first else (),
            frozenset(role for shard in self._shards for role in shard.selection.stand_ins),
            join_fields(fields),
        )

    def records(self) -> Iterator[Records]:
        """Yield the raw records behind `batches`. An input with no bad rows is not parsed again."""
        self.require_unchanged()
        for index, shard in enumerate(self._shards_in_turn(AHEAD)):
            clean = self._skipped.get(index) == 0
            yield from shard.records(clean=clean, threads=self.threads)
        self.require_unchanged()

    def require_unchanged(self) -> None:
        for file, identity in zip(self.files, self._identities, strict=True):
            if file.identity() != identity:
                raise DataError(f"{file.name} changed during the run. Run again when it is whole.")

    def fingerprint(self) -> dict[str, Any] | None:
        """Return JSON that identifies the files and the options; `None` for pipes and objects."""
        if not self.files or None in self._identities:
            return None
        options = asdict(self.settings) | asdict(self._request)
        del options["side"]  # which the pickled results of earlier releases lack
        listed = {key: list(v) if isinstance(v, tuple) else v for key, v in options.items()}
        return {"files": self._identities, "options": listed}

    def whole_shards(self) -> list[Shard]:
        """Return one shard for each input, opening all of them."""
        return [self.shard(index) for index in range(len(self.inputs))]

    def shard(self, index: int) -> Shard:
        """Return the shard for the whole of one input, opening it and all earlier inputs."""
        # Only the other inputs can tell whether an optional column is missing or mistyped.
        while len(self._shards) <= index or (self._not_found and self._first):
            if self._first and self._not_found and len(self._shards) == len(self.inputs):
                others = ", and nor has any other input" * (len(self.inputs) > 1)
                raise UsageError(
                    f"{self._first.source.name} has no column {self._not_found[0]!r}{others}."
                    f" Its columns are {listed(self._first.column_names)}. Name one of them."
                )
            self._shards.append(self._open_limiting_warnings(len(self._shards)))
        return self._shards[index]

    def shard_of(self, source: Source) -> Shard:
        """Return the shard of an input that is being read."""
        return next(shard for shard in reversed(self._shards) if shard.source is source)

    def _shards_in_turn(self, ahead: int) -> Iterator[Shard]:
        files = [input.files[0] if len(input.files) == 1 else None for input in self.inputs]
        return open_in_turn(files, self.shard, ahead, self.threads)

    def _open_limiting_warnings(self, index: int) -> Shard:
        """Open an input, dropping warnings that several earlier inputs have already given."""
        if index == 0:
            return self._open(index)
        with watching(collector := WarningCollector()):
            shard = self._open(index)
        for message in collector.warnings:
            self._repeats.warn(message.replace(shard.source.name, ""), message)
        return shard

    def _open(self, index: int) -> Shard:
        source = self.inputs[index].open()
        sample, skip, keeps_bad_rows = source.sample(), self.settings.skip, bool(self.skips.file)
        is_one_of_two = self._request.side is not None and len(self.inputs) == 1
        if is_one_of_two and not any(map(len, source.blocks())):
            side = "right" if self._request.side else "left"
            raise DataError(f"The {side} table, {source.name}, has no rows to link. Name another.")
        if self._request.side is not None and source.name == "the input":
            source.name = f"the {'right' if self._request.side else 'left'} input"
        if sample is None:
            nothing = Selection((("text",),), None, None, {})
            return Shard(source, nothing, skip, index, False, False, [], keeps_bad_rows)
        if self._request.fields and source.composes_text and citation_fields(sample, ()):
            sample = {field: values for field, values in sample.items() if field != ("text",)}
        selection = select_columns(
            source.name,
            sample,
            self.settings,
            self._request,
            self._remembered,
            fixed=source.has_fixed_columns,
        )
        selection = self._with_record_columns(source, selection, sample)
        self._not_found = [name for name in self._not_found if name in selection.lacking]
        for name in (name for name in self._optional if name in selection.lacking):
            if len(self.inputs) > 1:
                warn(
                    f"{source.name} has no column {name!r}, so that is empty in its rows. If it "
                    f"has another name there, give both, as in {name + '|OTHER'!r}."
                )
        has_ids, has_labels = self._has_ids_and_labels(source, selection)
        names = [".".join(keys) for keys in sample]
        shard = Shard(source, selection, skip, index, has_ids, has_labels, names, keeps_bad_rows)
        shard.repeats = self._repeats
        self._first = self._first or shard
        return shard

    def _with_record_columns(
        self, source: Source, selection: Selection, sample: Sample
    ) -> Selection:
        """Add what a selection needs for citations, mail and forms; announce a composed text."""
        if not (source.knows_content or selection.holds_citations):
            return selection
        is_composed = not (self.settings.text or self._remembered.text)
        usual = citation_fields(sample, ())
        found = {IDENTIFIER: ("message_id",) if source.holds_mail else usual.get("doi")}
        if selection.citation or (source.composes_text and selection.texts == (("text",),)):
            found[CITATION_ABSTRACT] = usual.get("abstract")
            if source.composition and not self.settings.text:
                warn(f"{source.name}: reading {source.composition}. `--text` chooses other fields.")
        added = {str(name): it for name, it in found.items() if it and name in selection.lacking}
        lacking = tuple(name for name in selection.lacking if name not in added)
        columns = {**selection.columns, **added}
        return replace(selection, columns=columns, lacking=lacking, is_partial=is_composed)

    def _has_ids_and_labels(self, source: Source, selection: Selection) -> tuple[bool, bool]:
        """Return whether to read ids and labels. Warn if an input differs from the first."""
        has_ids, has_labels = selection.id is not None, selection.label is not None
        if not (first := self._first):
            return has_ids, has_labels
        for kind, own, is_read in (
            ("id", has_ids, first.has_ids),
            ("label", has_labels, first.has_labels),
        ):
            if own != is_read:
                has, lacks = (source, first.source) if own else (first.source, source)
                outcome = f"its {kind}s are null" if is_read else f"no {kind}s are read"
                warn(f"{has.name} has {kind}s but {lacks.name} has none, so {outcome}.")
        return first.has_ids, first.has_labels

    def _reporting_bad_rows(self, shard: Shard, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Pass batches on, reporting bad rows as they turn up and their number at the end."""
        reported = 0
        for batch in batches:
            self.skips.add(shard.bad_rows[reported:])
            reported, self._skipped_now = len(shard.bad_rows), shard.skipped
            self._has_rows = True
            yield batch
        self.skips.add(shard.bad_rows[reported:])
        self._skipped[shard.index], self._skipped_now = shard.skipped, 0
        if len(self._skipped) == len(self.inputs):
            self.skips.finish(self.skipped, has_rows=self._has_rows)


def open_companion(
    source: Any,
    reading: Reading,
    *,
    columns: Sequence[str] = (),
    labels: bool = False,
    fields: bool = False,
    citations: bool = False,
    side: int | None = None,
    threads: int | None = None,
) -> Corpus:
    """Open a second corpus, such as queries or a reference, whose columns may have other names.

    `text` and `id` in `reading` name the first corpus's columns. If this one lacks them, its own
    are guessed. The keywords are as for `Corpus`.
    """

    def attempt(*ignored: str) -> Corpus:
        options: Any = {key: value for key, value in reading.items() if key not in ignored}
        return Corpus(
            source,
            options,
            columns=columns,
            labels=labels,
            fields=fields,
            citations=citations,
            side=side,
            threads=threads,
        )

    def opened(corpus: Corpus) -> Corpus:
        with ExitStack() as close_on_error:
            close_on_error.enter_context(corpus).shard(0)
            close_on_error.pop_all()
        return corpus

    corpus = attempt()
    is_in_memory = isinstance(source, Sized) and not corpus.files
    if not is_in_memory and corpus.fingerprint() is None:  # a stream cannot be tried twice
        return corpus
    try:
        return opened(corpus)
    except UsageError:
        named = ColumnNames.of(corpus.settings)
        for ignored in (["id"], ["text"], ["id", "text"]):
            if "text" in ignored and any("|" in name for name in named.text):
                continue  # the user has named this input's column too, but wrongly
            with suppress(UsageError):
                other = opened(attempt(*ignored))
                if not _ignores_named_text(other, named):
                    _warn_of_stand_ins(other, named)
                    return other
                other.__exit__()
        raise


def _ignores_named_text(corpus: Corpus, named: ColumnNames) -> bool:
    """Whether a corpus has a named text column but reads another, and so would miss matches."""
    shard = corpus.shard(0)
    read = [split_selectors(field_name(field))[0] for field in shard.selection.texts]
    return absent_from(read, named.text) != absent_from(shard.column_names, named.text)


def _warn_of_stand_ins(corpus: Corpus, named: ColumnNames) -> None:
    """Warn of each named text or id column that a second corpus lacks."""
    shard = corpus.shard(0)
    where = shard.source.name if corpus.files else "The second input"
    ids = [shard.selection.id] if shard.selection.id else []
    for role, fields in [("text", shard.selection.sampled_texts), ("id", ids)]:
        if absent := absent_from(shard.column_names, named.in_role(role)):
            origin = listed([field_name(field) for field in fields]) or "the row number"
            warn(f"{where} lacks the column {absent[0]!r}, so its {role} is taken from {origin}.")


class SkippedFile:
    """The path of `skipped=`, and the bad rows of all the corpora that one call reads."""

    def __init__(self, path: str) -> None:
        if path != "-" and format_of_name(path) not in _TABLE_FORMATS:
            raise UsageError(f"`--skipped` is a table, so end {path} in .csv, .jsonl or the like.")
        self.path = path
        self.rows: dict[SkippedRow, None] = {}  # an ordered set, since a file may be read twice
        self.written: int | None = None  # the number of rows in the file, once it is written

    def table(self) -> pa.Table:
        columns = (strings_from_list(row[at] for row in self.rows) for at in range(3))
        return pa.Table.from_arrays(list(columns), list(SkippedRow._fields))


_skipped_file: ContextVar[SkippedFile | None] = ContextVar("skipped_file", default=None)


def skipped_file() -> SkippedFile | None:
    """Return the `SkippedFile` of the call in progress, or `None` if it has no `skipped=`."""
    return _skipped_file.get()


@contextmanager
def listing_skipped(path: Any, on_error: Any) -> Iterator[SkippedFile]:
    """Collect the rows skipped in a `with` block."""
    if on_error != "skip":
        raise UsageError("`--skipped` lists the rows that `--on-error skip` leaves out; add that.")
    file = SkippedFile(os.path.expanduser(path))  # noqa: PTH111 (Path would respell a URL)
    token = _skipped_file.set(file)
    try:
        yield file
    finally:
        _skipped_file.reset(token)


class SkipReport:
    """Warns of one corpus's bad rows: the first few as they turn up, and then their number."""

    def __init__(self) -> None:
        self.file = skipped_file()
        self._first: dict[SkippedRow, None] = {}

    def add(self, rows: Sequence[SkippedRow]) -> None:
        """Report bad rows. Repeats are ignored, since the start of a corpus may be read twice."""
        for row in rows:
            if len(self._first) < MAX_PLACES and row not in self._first:
                self._first[row] = None
                warn(f"Skipped {row.place}: {row.cause}.")
            if self.file:
                self.file.rows[row] = None

    def finish(self, skipped: int, *, has_rows: bool) -> None:
        """Warn of the total if not every bad row was shown, and raise if all rows were bad."""
        if skipped and not has_rows:
            place, cause, _ = next(iter(self._first))
            raise DataError(
                f"Every row is bad, so there is nothing to work on. The first is {place}: {cause}."
            )
        if skipped > MAX_PLACES:
            remedy = "" if self.file else " `--skipped` lists them all in a file."
            warn(f"Skipped {skipped:,} bad rows in all; the first {MAX_PLACES} are above.{remedy}")


support_old_pickles(__name__)
