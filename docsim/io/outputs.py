"""The outputs of a run: checked before the work starts, and put in place when it is done.

An output is one file, or a folder that mirrors the inputs with one file for each input file.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, ParamSpec, Self, TypeVar

import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import muted, warn
from docsim.errors import UsageError
from docsim.io.corpus import Corpus, listing_skipped, skipped_file
from docsim.io.destinations import Places, Reserved, Staging, is_stream
from docsim.io.formats.source import Piece, Records
from docsim.io.formats.table import (
    FORMATS,
    READ_ONLY_SUFFIXES,
    RECORD_FORMATS,
    WRITABLE_FORMATS,
    format_named,
    format_of_name,
    split_suffixes,
)
from docsim.io.shards import AddedColumns, Batch, Kept, kept_pieces

PathLike = str | os.PathLike[str]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Added = TypeVar("Added", bound=AddedColumns)


class Outputs:
    """A context manager for a run's output files, which appear only if it ends without an error.

    `paths` will get records or tables, and `other` anything else. Of `paths`, only `folders` may
    be folders that mirror the first corpus (by default any may). `format` is the format of standard
    output, pipes and files whose name does not tell. A folder that is the first of `paths` also
    gets the document files that were skipped. `widened` are those of `paths` whose records will
    get more columns. `parts_in` is a folder for the paths, which need not exist yet. `endless` says
    that `write_stream` will be used.
    """

    def __init__(
        self,
        paths: Iterable[PathLike | None],
        inputs: Iterable[Corpus],
        *,
        format: str | None = None,
        other: Iterable[PathLike | None] = (),
        folders: Iterable[PathLike | None] | None = None,
        widened: Iterable[PathLike | None] = (),
        parts_in: PathLike | None = None,
        endless: bool = False,
    ) -> None:
        given = format_named(format)
        self._format = None if given == "files" else given
        self._closed_pipe: BrokenPipeError | None = None
        paths = list(paths)
        corpora, names = list(inputs), _expanded_paths(paths)
        self._staging = Staging(corpora[0].threads if corpora else 1)
        self._main = _expanded_paths(paths[:1])
        allowed = names if folders is None else _expanded_paths(folders)
        self._for_records = set(allowed if corpora else [])
        self._folders = {p for p in allowed if corpora and _means_folder(p, corpora[0])}
        self._places = Places([input for corpus in corpora for input in corpus.inputs])
        widened = _expanded_paths(widened)
        if parts_in is not None:
            self._places.claim_folder(_expanded(parts_in), [])
        for path in filter(self.is_folder, names):
            self._places.claim_folder(path, corpora[0].inputs)
            if path in widened:
                from docsim.io.mirror import require_room_for_columns

                require_room_for_columns(corpora[0].whole_shards())
        for path in (name for name in names if not self.is_folder(name)):
            self._places.claim_file(path)
            format = self.format_of(path)
            depends_on_inputs = format in (*RECORD_FORMATS, "txt") and path in self._for_records
            # A stream's pipe must not be opened yet, since that would wait for a whole block.
            if depends_on_inputs and not (endless and any(it.is_pipe for it in corpora[0].files)):
                self.format_of_kept(path, corpora[0], added=path in widened)
        for path in _expanded_paths(other):
            self._places.claim_file(path)
        if skipped := skipped_file():
            self._places.claim_file(skipped.path)
        self._places.warn_of_other_tables()
        self._mirrored = corpora[:1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_details: object) -> None:
        is_whole = False
        try:
            if error is None:
                self._stage_skipped()
                is_whole = True
        finally:
            self._staging.finish(succeeded=is_whole)
        if self._closed_pipe and error is None:
            raise self._closed_pipe

    def _stage_skipped(self) -> None:
        """Write the rows that a run has skipped, so that their file appears with the others."""
        skipped = skipped_file()
        if skipped and self._mirrored and not is_stream(skipped.path):
            self.write_table(skipped.path, skipped.table())
            skipped.written = len(skipped.rows)

    def end_with(self, step: Callable[[], None]) -> None:
        """Take a last step, such as saving an index, without which the files do not stay."""
        self._staging.last_step = step

    def is_folder(self, path: PathLike) -> bool:
        """Return whether `path` is a folder that gets one file for each input."""
        return _expanded(path) in self._folders

    def is_main(self, path: PathLike) -> bool:
        """Return whether `path` is the first output, which also gets what was not compared."""
        return _expanded(path) in self._main

    @contextmanager
    def open(self, path: PathLike) -> Iterator[IO[bytes]]:
        """Open an output as a binary file, compressed if its name says so."""
        try:
            with self._staging.open(_expanded(path)) as file:
                yield file
        except BrokenPipeError as error:
            self._closed_pipe = error  # the other outputs are still wanted

    def reserve(self, path: PathLike) -> Reserved:
        """Stage an output that another process will write."""
        return self._staging.reserve(_expanded(path))

    def write_table(self, path: PathLike, table: pa.Table) -> None:
        """Write a table of results. Text that a spreadsheet would run as a formula is escaped."""
        self.write_tables(path, table.schema, [table])

    def write_tables(self, path: PathLike, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
        """Write a table of results that comes in parts."""
        format = self._format_of_table(_expanded(path))
        with self.open(path) as file:
            FORMATS[format].load().write_tables(file, format, schema, tables)

    def write_kept(
        self,
        path: PathLike,
        corpus: Corpus,
        keep: Array,
        *,
        batches: Iterable[Batch] | None = None,
        blocks: Iterable[Records] | None = None,
        extra: AddedColumns | None = None,
    ) -> None:
        """Write the rows where `keep` is set, with the columns of `extra` (all rows) added.

        `batches` are all the corpus's batches, if the caller still has them. `blocks` are all its
        records, if the caller has changed them.
        """
        shards = corpus.whole_shards()
        held = blocks if batches is None else [batch.records for batch in batches]
        extra = None if extra is None else renamed_to_avoid_clashes(extra, corpus.column_names)
        added = None if extra is None else extra.schema
        pieces = kept_pieces(corpus.records() if held is None else held, keep, extra)
        name = _expanded(path)
        kept = Kept(shards, pieces, added, threads=corpus.threads, is_main=self.is_main(path))
        if self.is_folder(path):
            from docsim.io.mirror import mirror

            if corpus not in self._mirrored:
                self._places.claim_mirrored(name, corpus.inputs)
            mirror(self._staging, name, kept)
        else:
            format = self.format_of_kept(name, corpus, added=bool(added))
            with self.open(path) as file:
                kept.write(file, format)

    def write_saved_parts(self, path: PathLike, corpus: Corpus, masks: Mapping[str, Array]) -> None:
        """Write the rows of a saved data set as a `DatasetDict`, with a split for each mask."""
        from docsim.io.saved_mirror import write_parts

        parts = {
            name: Kept(corpus.whole_shards(), kept_pieces(corpus.records(), keep, None))
            for name, keep in masks.items()
        }
        write_parts(self._staging, _expanded(path), corpus.files[0], parts)

    def write_stream(
        self, path: PathLike, corpus: Corpus, kept: Iterable[tuple[Batch, Array]]
    ) -> None:
        """Write the kept rows of each batch as soon as it comes, for pipes that may never end."""
        pieces = (p for batch, keep in kept for p in kept_pieces([batch.records], keep, None))
        # Inputs are opened by the reader, which knows not to wait for a pipe to fill a block.
        arriving = chain(list(islice(pieces, 1)), pieces)
        if self.is_folder(path):
            from docsim.io.mirror import mirror

            mirror(self._staging, _expanded(path), Kept(corpus.whole_shards(), arriving))
            return
        format = self.format_of_kept(_expanded(path), corpus, added=False)
        with self.open(path) as file:

            def flushing() -> Iterator[Piece]:
                for piece in arriving:
                    yield piece
                    file.flush()

            Kept(corpus.whole_shards(), flushing(), endless=True).write(file, format)

    def format_of(self, path: PathLike) -> str:
        """Return the format of an output, from its name or else the `format` option."""
        path = _expanded(path)
        format = format_of_name(path) or self._format
        is_read_only = split_suffixes(path)[0] in READ_ONLY_SUFFIXES
        if format in RECORD_FORMATS and path in self._for_records and not is_read_only:
            return format
        return self._format_of_table(path)

    def _format_of_table(self, path: str) -> str:
        """Return the format of an output that must take any rows, or raise if it has none."""
        if self.is_folder(path):
            raise UsageError(f"{path} is a folder. Give this output the name of a file.")
        named = format_of_name(path)
        endings = ", ".join(f".{format}" for format in WRITABLE_FORMATS)
        if title := READ_ONLY_SUFFIXES.get(split_suffixes(path)[0]):
            raise UsageError(
                f"{path}: {title} files are read, but not written. End the name in one of "
                f"{endings}; or name a folder, such as clean/, to have kept files copied."
            )
        if named in RECORD_FORMATS:
            raise UsageError(
                f"{path}: this output is a table, which {FORMATS[named].title} cannot hold. "
                f"End the name in one of {endings}."
            )
        if format := named or (self._format if self._format in WRITABLE_FORMATS else None):
            return format
        if is_stream(path):
            return "jsonl"
        raise UsageError(
            f"{path}: cannot tell the format from this name. End it in one of {endings}; "
            ".gz or the like may follow."
        )

    def format_of_kept(self, path: str, corpus: Corpus, *, added: bool) -> str:
        """Return the format in which to write kept rows, or raise if they do not fit it.

        In a pipe, citations and mail stay as they are. `added` says that the rows gain columns.
        """
        format, named = self.format_of(path), format_of_name(path)
        shards = corpus.whole_shards()
        sources = [shard.source for shard in shards if shard.column_names]
        is_unnamed_stream = not named and is_stream(path)
        if not is_unnamed_stream and format not in (*RECORD_FORMATS, "txt"):
            return format
        from docsim.io.formats.plain_text import format_in_txt
        from docsim.io.formats.record_files import require_writable, shared_format

        if is_unnamed_stream:
            if format in RECORD_FORMATS and added:
                return "jsonl"
            if not self._format and not added:
                return shared_format(sources) or format
        if format in RECORD_FORMATS:
            place = "Standard output" if path == "-" else path
            require_writable(place, format, sources or [shards[0].source], added=added)
        elif format == "txt":
            format_in_txt(sources or [shards[0].source], added=added, place=path)
        return format


def writes_skipped(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function that takes reading options, to write the file that `skipped` names."""

    @wraps(function)
    def writing(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        path: Any = options.pop("skipped", None)
        if path is None:
            return function(*arguments, **options)
        with listing_skipped(path, options.get("on_error")) as skipped:
            result = function(*arguments, **options)
        if skipped.written != len(skipped.rows):
            with Outputs([path], []) as outputs:
                outputs.write_table(path, skipped.table())
        return result

    return writing


def read_table(corpus: Corpus) -> pa.Table:
    """Read all columns of a corpus again, as an output in another format would get them."""
    from docsim.io.formats.conversion import conformed_tables

    pieces = ((records, None) for records in corpus.records())
    with muted(), conformed_tables(Kept(corpus.whole_shards(), pieces)) as (schema, tables):
        return pa.concat_tables([*tables] or [schema.empty_table()])


def _means_folder(path: str, corpus: Corpus) -> bool:
    """Return whether an output's name asks for a folder that mirrors the inputs."""
    if is_stream(path) or not corpus.files:
        return False
    if path.endswith(("/", os.sep)) or Path(path).is_dir():
        return True
    many = len(corpus.files) > 1 or corpus.inputs[0].folder is not None
    return many and not Path(path).suffix.strip(".0123456789")


def renamed_to_avoid_clashes(extra: Added, columns: Iterable[str]) -> Added:
    """Number the columns of `extra` that have the name of one of the input's, with a warning."""
    taken = {name.partition(".")[0] for name in columns}
    names = []
    for name in extra.column_names:
        numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
        names.append(next(free for free in chain([name], numbered) if free not in taken))
        if names[-1] != name:
            warn(f"The input has a column {name!r}, so the new one is {names[-1]!r}.")
    return extra.rename_columns(names)


def _expanded(path: PathLike) -> str:
    return os.path.expanduser(path)  # noqa: PTH111 (Path would drop a final slash)


def _expanded_paths(paths: Iterable[PathLike | None]) -> list[str]:
    return [_expanded(path) for path in paths if path is not None]
