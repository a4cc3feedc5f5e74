"""`dedupe --seen`: the index of earlier batches, which a run reads and then extends.

The outputs are put in place first and the index last, so a kill between them loses nothing. The
index notes each batch that it gets. If one comes again, it is judged by the documents before it,
just as the first time, and so is never lost as a duplicate of itself.
"""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers, strings_from_list
from docsim.core.monitor import muted, stage, warn
from docsim.duplicates.candidates import is_blank
from docsim.duplicates.results import Duplicates
from docsim.duplicates.stores.seen_rows import BATCH, CONTENT, stored_name, stored_values
from docsim.errors import DataError, UsageError
from docsim.execution.context import Inputs
from docsim.execution.executor import rereading
from docsim.index import saving
from docsim.index.collection import Collection
from docsim.index.contents import CLASSIFIER, Contents
from docsim.index.searchers import searcher_of
from docsim.index.segments import Segments
from docsim.index.snapshot import Snapshot, is_index
from docsim.io import Corpus, Documents, take, warn_of_repeated_ids
from docsim.io.arrow import join_arrays, number_array, python_values
from docsim.io.columns.fields import IDENTIFIER, RememberedColumn, is_own
from docsim.io.columns.selection import ColumnNames
from docsim.io.inputs import in_few_words
from docsim.io.storage.files import BLOCK_SIZE
from docsim.lsh.minhash import plan_jaccard_bands
from docsim.methods import METHODS, MethodSpec
from docsim.options import RECALL, RunOptions
from docsim.text.hashes import parse_shingle
from docsim.vectors.state import State

if TYPE_CHECKING:
    from docsim.duplicates.run import Search

LEDGER = "seen"
"""The key in an index's `extras` of the batches that it has got."""


class SeenIndex(ExitStack):
    """The index that `seen` names. As a context manager, it holds the writer's lock.

    Attributes:
        contents: the whole index, or None if it is yet to be created.
        reading: how to read a batch as the earlier ones were, as keywords of `Corpus`.
    """

    def __init__(self, options: RunOptions, spec: MethodSpec) -> None:
        super().__init__()
        if options.against is not None:
            raise UsageError(
                "`--seen` and `--against` do not combine. Run with `--against` first, and give its "
                "output to a run with `--seen`."
            )
        if not isinstance(options.seen, str | os.PathLike):
            raise UsageError("`--seen` takes an index's folder. Save the index, and name that.")
        self._name, self.folder = os.fspath(options.seen), saving.require_room(options.seen)
        self.contents: Contents | None = None
        with ExitStack() as on_error:
            on_error.push(self)
            self.enter_context(saving.locked(self.folder))
            if is_index(self.folder):
                encoder = spec.encoder if spec.method.dense else None
                self.contents = Contents.read(Snapshot.open(self.folder), encoder, options.threads)
                if CLASSIFIER in self.contents.extras:
                    raise UsageError(f"{self._name} is a classifier. Name another `--seen`.")
            on_error.pop_all()
        is_ours = self.contents is None
        fields = is_ours and spec.method.reads_fields
        self._ledger: dict[str, Any] = {"created": is_ours, "fields": fields, "batches": {}}
        if self.contents and LEDGER in self.contents.extras:
            self._ledger = self.contents.extras[LEDGER].settings
        self.reading = {
            "fields": self._ledger["fields"],
            "citations": self._ledger["created"],
            "labels": bool(self.contents and self.contents.collection.segments.has_labels),
        }
        self._marks: list[str] = []
        self._is_repeat, self._fits_vectors = False, spec.method.kind == "vectors"
        self._first_number, self._own = 0, np.empty(0, np.int64)

    @property
    def columns(self) -> list[str]:
        """The columns that the index needs of a new document, beside those of the run."""
        if self.contents is None:
            return []
        stored = self.contents.collection.user_columns
        return [*filter(None, [self.contents.embedding_column]), *map(RememberedColumn, stored)]

    def recall(self, inputs: Inputs) -> Inputs:
        """Recognise the batch, and return the inputs with the documents that came before it."""
        corpus, index, batches = inputs.corpus, inputs.index, self._ledger["batches"]
        for folder in {input.folder for input in corpus.inputs if input.folder}:
            if self.folder.is_relative_to(Path(folder).resolve()):
                raise UsageError(f"{self._name} lies inside the input {folder}. Keep it elsewhere.")
        self._marks = list(_marks(corpus))
        known = [batches[mark] for mark in self._marks if mark in batches]
        if index is not None and known and BATCH in index.collection.column_names:
            self._first_number, self._is_repeat = known[0], True
            numbers = np.array(python_values(index.collection.columns[BATCH]), float)
            self._own = np.flatnonzero(numbers == known[0])
            # A document that came by `index add` has no number, and goes by its place.
            is_before = np.logical_and.accumulate(~(numbers >= known[0])) | (numbers < known[0])
            index = index.take(np.flatnonzero(is_before))
            names = in_few_words([file.name for file in corpus.files]) if corpus.files else "This"
            warn(
                f"{names} is a batch that {self._name} has seen. It is judged by the documents "
                "before it, as it was then, and is not added twice."
            )
        elif index is not None:
            collection, has_ids = index.collection, corpus.id_column is not None
            self._first_number = collection.rows_seen if has_ids else collection.next_number()
        if index is None or self._starts_anew or self._leaves_open(index.collection):
            return replace(inputs, index=None, first_number=self._first_number)
        if len(index.collection):
            self._require_rule_columns(index.collection, inputs)
        rules = replace(inputs.rules, settled=len(index.collection))
        return replace(inputs, index=index, rules=rules, first_number=self._first_number)

    @property
    def _starts_anew(self) -> bool:
        """Whether the index has only what this batch made, which may then take other settings."""
        size = len(self.contents.collection) if self.contents else 0
        return bool(self._ledger["created"]) and len(self._own) == size

    def _leaves_open(self, earlier: Collection) -> bool:
        """Return whether no earlier text can settle the shingle or the word weights."""
        return not earlier.not_blank and (earlier.auto_shingle or self._fits_vectors)

    def _require_rule_columns(self, collection: Collection, inputs: Inputs) -> None:
        rules = inputs.rules.columns
        for name in (it for it in rules.names if stored_values(collection, it) is None):
            lack = f"{self._name} holds no column {name!r} of its documents"
            if name in rules.within:
                raise UsageError(
                    f"{lack}, so under `--within` none could match. Run the earlier batches with "
                    "that option into a new index, or leave it out."
                )
            warn(f"{lack}, so they have no key, and are judged by their texts.")

    def finish(self, result: Duplicates, search: "Search") -> tuple[Duplicates, Contents]:
        """Return the result for the batch's own rows, and the index as `save` should leave it."""
        own = slice(settled := search.rows.settled, None)
        contents = self._with_batch(search, result.kept[own])
        facts = {"before": settled, "after": len(contents.collection), "repeat": self._is_repeat}
        return replace(
            result,
            duplicate_of=result.duplicate_of[own],
            similarity=result.similarity[own],
            distance=None if result.distance is None else result.distance[own],
            ids=result.ids[own],
            summary=result.summary | {"seen": facts},
            _reference_ids=result.ids,
            _settled=settled,
        ), contents

    def _with_batch(self, search: "Search", kept: Array) -> Contents:
        """Return the index with the batch's kept rows, in place of those that it gave before."""
        run, old = search.run, None if self._starts_anew else self.contents
        new = self._kept_documents(search, np.flatnonzero(kept))
        if old and len(self._own):
            if self._holds(old.collection, new):
                return old
            old = old.take(np.delete(np.arange(len(old.collection)), self._own))
        contents = _new_index(new, search) if old is None else _extended(old, new)
        collection, has_ids = contents.collection, run.inputs.corpus.id_column is not None
        collection.has_ids = has_ids or bool(old and old.collection.has_ids)
        seen_before = old.collection.rows_seen if old else 0
        collection.rows_seen = max(seen_before, self._first_number + len(kept))
        batches = self._ledger["batches"]
        if len(kept):
            batches = batches | dict.fromkeys(self._marks, self._first_number)
        ledger = State(self._ledger | {"batches": batches}, {})
        return replace(contents, extras=contents.extras | {LEDGER: ledger})

    def _holds(self, collection: Collection, new: Documents) -> bool:
        """Return whether the documents that the batch gave before are the `new` ones."""
        own = {name: it for name, it in new.columns.items() if is_own(name)}
        stored = collection.all_columns | collection.columns
        return all(
            name in stored and take(stored[name], self._own).equals(column)
            for name, column in {"id": new.ids, "text": new.texts, **own}.items()
        )

    def _kept_documents(self, search: "Search", rows: Array) -> Documents:
        """Read the batch's kept `rows` again, with the columns that later runs will need."""
        run, store, corpus = search.run, search.rows, search.run.inputs.corpus
        texts, labels, start = [], [], 0
        read: dict[str, list[pa.Array]] = defaultdict(list)
        with rereading(corpus), muted():
            for batch in corpus.batches():
                own = rows[slice(*np.searchsorted(rows, [start, start + len(batch)]))] - start
                start += len(batch)
                texts.append(take(batch.texts, own))
                labels += [] if batch.labels is None else [take(batch.labels, own)]
                for name, column in batch.columns.items():
                    read[name].append(take(column, own))
        columns = {name: join_arrays(read[name]) for name in (*self.columns, *run.matcher.columns)}
        for name in (*run.inputs.rules.columns.names, IDENTIFIER):
            column = join_arrays(read[name])
            if name != IDENTIFIER or column.null_count < len(column):
                columns[stored_name(name)] = column
        columns[BATCH] = number_array(np.full(len(rows), self._first_number))
        if run.checks_conflicts():
            columns[CONTENT] = self._contents_of(search, rows + store.settled)
        return Documents(
            join_arrays(texts).fill_null(""),
            take(store.input.ids, rows + store.settled),
            join_arrays(labels) if labels else None,
            columns,
            has_ids=True,
            named=ColumnNames.of(corpus.settings),
        )

    def _contents_of(self, search: "Search", rows: Array) -> pa.Array:
        """Return the content of some rows, and warn if earlier documents were stored without."""
        from docsim.duplicates.conflicts.check import content_readers

        if search.rows.settled and (index := search.run.inputs.index):
            stored = index.collection.columns.get(CONTENT)
            if lacking := search.rows.settled if stored is None else stored.null_count:
                warn(
                    f"{self._name} holds only the texts of {lacking:,} of its documents, so their "
                    "other fields are not checked for conflicts."
                )
        runs = search.rows.contents(rows, content_readers(search.run, search.run.inputs.corpora))
        return strings_from_list(content.decode() for content in chain.from_iterable(runs))

    def save(self, contents: Contents) -> None:
        if contents is not self.contents:
            contents.write(self.folder)


def _marks(corpus: Corpus) -> Iterator[str]:
    """Yield hashes by which a batch is known: of its files' names with its rows, and their bytes.

    The rows outlast another export of the data, and the bytes other options of reading.
    """
    names = "\n".join(file.relative for file in corpus.files).encode(errors="replace")
    texts, sizes, ids, stored = (hashlib.sha256(names) for _ in range(4))
    rows = 0
    with stage("Reading", corpus.size) as advance:
        for batch in corpus.batches():
            data, offsets = string_buffers(batch.texts)
            texts.update(data[offsets[0] : offsets[-1]].data)
            sizes.update(np.diff(offsets).astype("<i8").data)
            for id in () if batch.ids is None else python_values(batch.ids):
                ids.update(f"{id}\n".encode(errors="replace"))
            rows += len(batch)
            advance(batch.size)
    yield hashlib.sha256(texts.digest() + sizes.digest() + ids.digest()).hexdigest()[:32]
    with suppress(DataError, OSError):  # a file that was skipped need not be readable
        for file in corpus.files:
            with file.open() as opened:
                while block := opened.read(BLOCK_SIZE):
                    stored.update(block)
        if corpus.files:
            sheets = [shard.source.sheet_name for shard in corpus.whole_shards()]
            stored.update(json.dumps([rows, sheets]).encode())
            yield stored.hexdigest()[:32]


def _new_index(new: Documents, search: "Search") -> Contents:
    """Build an index that serves later runs with the same options as it is."""
    spec, threads = search.run.spec, search.run.options.threads
    columns = [name for name in new.columns if is_own(name)]
    has_text = not is_blank(search.rows.input.fingerprints).all()
    shingle = search.finder.shingle if has_text else parse_shingle(spec.shingle)
    collection = Collection.of(new, shingle, spec.seed, threads, spec.rules, columns)
    if spec.method.is_jaccard:  # its bands must serve this run, and a default one
        threshold = min(spec.threshold, spec.method.threshold)
        bands = plan_jaccard_bands(threshold, max(spec.recall, RECALL))
        collection = collection.with_digester(replace(collection.digester, bands=bands))
    chosen = search.run.matcher.representation
    embeddings = next(map(new.columns.get, search.run.matcher.columns), None)
    searcher = searcher_of(spec.method if chosen else METHODS["jaccard"])
    return Contents(collection, searcher.of(collection, chosen, embeddings=embeddings), "auto")


def _extended(old: Contents, new: Documents) -> Contents:
    """Add documents to an index. A stored column that either side lacks is null there."""
    collection = old.collection
    lacking = [it for it in new.columns if is_own(it)]
    if lacking := [it for it in lacking if it not in collection.column_names]:
        empty = [pa.nulls(len(collection), new.columns[it].type) for it in lacking]
        segments = Segments.of(
            collection.ids, collection.labels, [*collection.columns.values(), *empty]
        )
        names = (*collection.column_names, *lacking)
        collection = replace(collection, segments=segments, column_names=names)
        old = replace(old, collection=collection, extends_source=False)
    # A shingle that moved with the typical length would judge later batches by another measure.
    is_open = collection.auto_shingle and not collection.not_blank
    old = replace(old, collection=replace(collection, auto_shingle=is_open))
    embeddings = new.columns[old.embedding_column] if old.embedding_column else None
    if collection.segments.may_hold(new.ids):
        warn_of_repeated_ids(join_arrays([collection.ids, new.ids]))
    with muted():  # its advice is for `index add`
        return old.plus(new, embeddings, replacing=False)
