"""Opening a `seen` index, and telling whether it has had a run's batch before."""

import hashlib
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers
from docsim.core.monitor import muted, stage, warn
from docsim.duplicates.stores.seen_rows import BATCH, stored_values
from docsim.errors import DataError, UsageError
from docsim.execution.context import Inputs
from docsim.index import saving
from docsim.index.collection import Collection
from docsim.index.contents import CLASSIFIER, Contents
from docsim.index.snapshot import Snapshot, is_index
from docsim.io import Corpus, take
from docsim.io.arrow import array_of_texts, python_values
from docsim.io.columns.fields import RememberedColumn
from docsim.io.columns.ids import id_keys
from docsim.io.destinations import is_stream
from docsim.io.inputs import in_few_words
from docsim.io.storage.files import BLOCK_SIZE
from docsim.methods import MethodSpec
from docsim.options import RunOptions

LEDGER = "seen"
"""The key in an index's `extras` of the batches that it has got."""
_MARK_LENGTH = 32
_MIN_SHARE_HELD = 0.9  # of an earlier batch's documents, by one that has grown out of it
_NONE = np.empty(0, np.int64)


class Arrival(NamedTuple):
    """What an index knows of a batch.

    Attributes:
        number: the number of its first row, by which the index names it.
        marks: the hashes by which it will be recognised.
        is_repeat: whether it has come before, just as it is.
        own: the positions of the documents that it gave then.
        extends: the number of the batch that it has grown out of, if any.
        indexed: its rows that the index has from that batch.
        overwritten: the positions of another batch's documents, which its output holds so far.
    """

    number: int
    marks: list[str]
    is_repeat: bool = False
    own: Array = _NONE
    extends: int | None = None
    indexed: Array = _NONE
    overwritten: Array = _NONE


class SeenIndex(ExitStack):
    """The index that `seen` names. As a context manager, it holds the writer's lock.

    `output` is the path of the run's kept rows, if it writes them.

    Attributes:
        contents: the whole index, or None if it is yet to be created.
        ledger: how the index began, each batch's number by its marks, and which extends which.
        reading: how to read a batch as the earlier ones were, as keywords of `Corpus`.
        arrival: what `recall` has found out.
    """

    arrival: Arrival

    def __init__(self, options: RunOptions, spec: MethodSpec, output: str | None) -> None:
        super().__init__()
        if options.against is not None:
            raise UsageError(
                "`--seen` and `--against` do not combine. Run with `--against` first, and give its "
                "output to a run with `--seen`."
            )
        if not isinstance(options.seen, str | os.PathLike):
            raise UsageError("`--seen` takes an index's folder. Save the index, and name that.")
        self.name, self.folder = os.fspath(options.seen), saving.require_room(options.seen)
        self.contents: Contents | None = None
        with ExitStack() as on_error:
            on_error.push(self)
            self.enter_context(saving.locked(self.folder))
            if is_index(self.folder):
                encoder = spec.encoder if spec.method.dense else None
                self.contents = Contents.read(Snapshot.open(self.folder), encoder, options.threads)
                if CLASSIFIER in self.contents.extras:
                    raise UsageError(f"{self.name} is a classifier. Name another `--seen`.")
            on_error.pop_all()
        is_ours = self.contents is None
        fields = is_ours and spec.method.reads_fields
        self.ledger: dict[str, Any] = {"created": is_ours, "fields": fields}
        self.ledger |= {"batches": {}, "extends": {}}
        if self.contents and LEDGER in self.contents.extras:
            self.ledger = self.contents.extras[LEDGER].settings
        self.reading = {
            "fields": self.ledger["fields"],
            "citations": self.ledger["created"],
            "labels": bool(self.contents and self.contents.collection.segments.has_labels),
        }
        self.output, self._fits_vectors = output, spec.method.kind == "vectors"

    @property
    def columns(self) -> list[str]:
        """The columns that the index needs of a new document, beside those of the run."""
        if self.contents is None:
            return []
        stored = self.contents.collection.user_columns
        return [*filter(None, [self.contents.embedding_column]), *map(RememberedColumn, stored)]

    @property
    def starts_anew(self) -> bool:
        """Whether the index has only what this batch made, which may then take other settings."""
        size = len(self.contents.collection) if self.contents else 0
        return bool(self.ledger["created"]) and len(self.arrival.own) == size

    def recall(self, inputs: Inputs) -> Inputs:
        """Recognise the batch, and return the inputs with the documents that came before it."""
        corpus, index = inputs.corpus, inputs.index
        for folder in {input.folder for input in corpus.inputs if input.folder}:
            if self.folder.is_relative_to(Path(folder).resolve()):
                raise UsageError(f"{self.name} lies inside the input {folder}. Keep it elsewhere.")
        self.arrival, before = self._recognise(corpus)
        inputs = replace(inputs, index=None, first_number=self.arrival.number)
        if index is None or self.starts_anew:
            return inputs
        index = index if before.all() else index.take(np.flatnonzero(before))
        collection = index.collection
        if not collection.not_blank and (collection.auto_shingle or self._fits_vectors):
            return inputs  # no earlier text can settle the shingle or the word weights
        if len(collection):
            self._require_rule_columns(collection, inputs)
        return replace(inputs, index=index, rules=replace(inputs.rules, settled=len(collection)))

    def _recognise(self, corpus: Corpus) -> tuple[Arrival, Array]:
        """Return the batch's arrival, and the mask of the documents to judge it by."""
        marks, starts = _content_marks(corpus)
        places = _place_marks(starts, self.output)
        if self.contents is None:
            return Arrival(0, marks + places[:2]), _NONE
        collection, batches = self.contents.collection, self.ledger["batches"]
        number = collection.rows_seen if corpus.id_column else collection.next_number()
        arrival, before = Arrival(number, marks + places[:2]), np.ones(len(collection), bool)
        places = places if places and Path(str(self.output)).expanduser().exists() else []
        if BATCH not in collection.column_names or batches.keys().isdisjoint(marks + places):
            return arrival, before
        numbers = np.array(python_values(collection.columns[BATCH]), float)
        names = in_few_words([file.name for file in corpus.files]) if corpus.files else "This"
        extends = next((batches[mark] for mark in places[1:] if mark in batches), None)
        if known := [batches[mark] for mark in marks if mark in batches]:
            number, extends = known[0], self.ledger["extends"].get(str(known[0]))
            arrival = Arrival(number, arrival.marks, True, np.flatnonzero(numbers == number))
            # A document that came by `index add` has no number, and goes by its place.
            before = np.logical_and.accumulate(~(numbers >= number)) | (numbers < number)
            warn(
                f"{names} is a batch that {self.name} has seen. It is judged by the documents "
                "before it, as it was then, and is not added twice."
            )
        earlier = np.flatnonzero(np.isin(numbers, list(self._lineage(extends))))
        is_held, indexed = _find_documents(corpus, collection, earlier)
        if len(earlier) and (known or is_held.mean() >= _MIN_SHARE_HELD):
            before[earlier[is_held]] = False
            if not known:
                warn(
                    f"{names} has grown or been mended since it last went to {self.output}. Its "
                    f"{np.count_nonzero(is_held):,} rows in {self.name} are no duplicates of "
                    "themselves, and are written again. For only the new rows, name a new output."
                )
            return arrival._replace(extends=extends, indexed=indexed), before
        last = batches.get(places[0]) if places and not known else None
        overwritten = np.flatnonzero(np.isin(numbers, list(self._lineage(last))))
        return arrival._replace(overwritten=overwritten), before

    def _lineage(self, number: int | None) -> Iterator[int]:
        """Yield a batch's number, and those of the batches that it has grown out of."""
        while number is not None:
            yield number
            number = self.ledger["extends"].get(str(number))

    def _require_rule_columns(self, collection: Collection, inputs: Inputs) -> None:
        rules = inputs.rules.columns
        for name in (it for it in rules.names if stored_values(collection, it) is None):
            lack = f"{self.name} holds no column {name!r} of its documents"
            if name in rules.within:
                raise UsageError(
                    f"{lack}, so under `--within` none could match. Run the earlier batches with "
                    "that option into a new index, or leave it out."
                )
            warn(f"{lack}, so they have no key, and are judged by their texts.")


def _content_marks(corpus: Corpus) -> tuple[list[str], list[Any]]:
    """Return the hashes by which a batch is known, and each input's name with its first text's.

    Both hashes cover the files' names. That of the rows outlasts another export of the data, and
    that of the bytes other options of reading.
    """
    names = "\n".join(file.relative for file in corpus.files).encode(errors="replace")
    texts, sizes, ids, stored = (hashlib.sha256(names) for _ in range(4))
    rows, starts = 0, dict[object, Any]()
    with stage("Reading", corpus.size) as advance:
        for batch in corpus.batches():
            data, offsets = string_buffers(batch.texts)
            texts.update(data[offsets[0] : offsets[-1]].data)
            sizes.update(np.diff(offsets).astype("<i8").data)
            for id in () if batch.ids is None else python_values(batch.ids):
                ids.update(f"{id}\n".encode(errors="replace"))
            if (source := batch.records.source) not in starts:
                first = zlib.crc32(data[offsets[0] : offsets[1]].data)
                starts[source] = source.file and source.file.relative, first
            rows += len(batch)
            advance(batch.size)
    marks = [hashlib.sha256(texts.digest() + sizes.digest() + ids.digest())]
    with suppress(DataError, OSError):  # a file that was skipped need not be readable
        for file in corpus.files:
            with file.open() as opened:
                while block := opened.read(BLOCK_SIZE):
                    stored.update(block)
        sheets = [shard.source.sheet_name for shard in corpus.whole_shards()]
        stored.update(json.dumps([rows, sheets]).encode())
        marks += [stored] * bool(corpus.files)
    return [mark.hexdigest()[:_MARK_LENGTH] for mark in marks], list(starts.values())


def _place_marks(starts: list[Any], output: str | None) -> list[str]:
    """Return a hash of the output's path, and then one of it with the start of each input.

    A file that has grown starts as before, and a rolling export does not.
    """
    if output is None or is_stream(output):
        return []
    path = os.path.realpath(Path(output).expanduser())
    places = (json.dumps([start, path]).encode() for start in [None, *starts])
    return [hashlib.sha256(place).hexdigest()[:_MARK_LENGTH] for place in places]


def _find_documents(
    corpus: Corpus, collection: Collection, documents: Array
) -> tuple[Array, Array]:
    """Return which of some documents a corpus has, by text and any id, and its rows that are."""
    if not len(documents):
        return np.zeros(0, bool), _NONE

    def keys(texts: pa.Array, ids: pa.Array | None) -> Array:
        columns = [texts] if ids is None else [texts, array_of_texts(python_values(ids))]
        hashes: Any = [id_keys(column.fill_null("")) for column in columns]
        return np.asarray(hashes[0] + 3 * sum(hashes[1:]))

    ids = take(collection.ids, documents) if corpus.id_column else None
    wanted = keys(take(collection.texts, documents), ids)
    with muted():
        found = np.concatenate([wanted[:0], *(keys(it.texts, it.ids) for it in corpus.batches())])
    return np.isin(wanted, found), np.flatnonzero(np.isin(found, wanted))
