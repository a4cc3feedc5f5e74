"""Adding a batch's kept rows to its `seen` index, with all that later runs will need of them."""

from collections import defaultdict
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.core.monitor import muted, warn
from docsim.duplicates.candidates import is_blank
from docsim.duplicates.conflicts.check import content_readers
from docsim.duplicates.results import Duplicates
from docsim.duplicates.run import Search
from docsim.duplicates.seen.batches import LEDGER, SeenIndex
from docsim.duplicates.stores.seen_rows import BATCH, CONTENT, stored_name
from docsim.execution.executor import rereading
from docsim.index.collection import Collection
from docsim.index.contents import Contents
from docsim.index.searchers import searcher_of
from docsim.index.segments import Segments
from docsim.io import Documents, take, warn_of_repeated_ids
from docsim.io.arrow import join_arrays, number_array
from docsim.io.columns.fields import IDENTIFIER, is_own
from docsim.io.columns.selection import ColumnNames
from docsim.lsh.minhash import plan_jaccard_bands
from docsim.methods import METHODS
from docsim.options import RECALL
from docsim.text.hashes import parse_shingle
from docsim.vectors.state import State


def finish_batch(
    result: Duplicates, search: Search, seen: SeenIndex
) -> tuple[Duplicates, Contents]:
    """Return the result for the batch's own rows, and the index with its kept ones, unsaved."""
    own = slice(settled := search.rows.settled, None)
    contents = _with_batch(seen, search, result.kept[own])
    size, arrival = len(contents.collection), seen.arrival
    added = size - (len(seen.contents.collection) if seen.contents else 0)
    facts = {"before": settled, "added": added, "after": size, "repeat": arrival.is_repeat}
    gone = np.count_nonzero(np.isin(result.duplicate_of[own], arrival.overwritten))
    if gone and 2 * gone >= len(result) - settled:
        warn(
            f"{gone:,} rows are removed for rows of the batch that last went to {seen.output}, "
            "which this run overwrites. To get those again, run that batch with another output."
        )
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


def _with_batch(seen: SeenIndex, search: Search, kept: Array) -> Contents:
    """Return the index with the batch's kept rows, in place of any that it gave before."""
    arrival, old = seen.arrival, None if seen.starts_anew else seen.contents
    number, own = arrival.number, arrival.own
    marks = dict.fromkeys(arrival.marks if len(kept) else (), number)
    extends = {} if arrival.extends is None else {str(number): arrival.extends}
    ledger = seen.ledger | {"batches": seen.ledger["batches"] | marks}
    ledger["extends"] = ledger["extends"] | extends
    new = _kept_documents(seen, search, np.setdiff1d(np.flatnonzero(kept), arrival.indexed))
    if old and arrival.is_repeat and _holds(old.collection, own, new):
        contents = old
        if ledger == seen.ledger:
            return old
    else:
        if old and len(own):
            old = old.take(np.delete(np.arange(len(old.collection)), own))
        contents = _new_index(new, search) if old is None else _extended(old, new)
        collection, has_ids = contents.collection, search.run.inputs.corpus.id_column is not None
        collection.has_ids = has_ids or bool(old and old.collection.has_ids)
        collection.rows_seen = max(old.collection.rows_seen if old else 0, number + len(kept))
    return replace(contents, extras=contents.extras | {LEDGER: State(ledger, {})})


def _holds(collection: Collection, documents: Array, new: Documents) -> bool:
    """Return whether some documents of an index are the `new` ones."""
    own = {name: it for name, it in new.columns.items() if is_own(name)}
    stored = collection.all_columns | collection.columns
    return all(
        name in stored and take(stored[name], documents).equals(column)
        for name, column in {"id": new.ids, "text": new.texts, **own}.items()
    )


def _kept_documents(seen: SeenIndex, search: Search, rows: Array) -> Documents:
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
    columns = {name: join_arrays(read[name]) for name in (*seen.columns, *run.matcher.columns)}
    for name in (*run.inputs.rules.columns.names, IDENTIFIER):
        column = join_arrays(read[name])
        if name != IDENTIFIER or column.null_count < len(column):
            columns[stored_name(name)] = column
    columns[BATCH] = number_array(np.full(len(rows), seen.arrival.number))
    if run.checks_conflicts():
        columns[CONTENT] = _contents_of(seen, search, rows + store.settled)
    return Documents(
        join_arrays(texts).fill_null(""),
        take(store.input.ids, rows + store.settled),
        join_arrays(labels) if labels else None,
        columns,
        has_ids=True,
        named=ColumnNames.of(corpus.settings),
    )


def _contents_of(seen: SeenIndex, search: Search, rows: Array) -> pa.Array:
    """Return the content of some rows, and warn if earlier documents were stored without."""
    if search.rows.settled and (index := search.run.inputs.index):
        stored = index.collection.columns.get(CONTENT)
        if lacking := search.rows.settled if stored is None else stored.null_count:
            warn(
                f"{seen.name} holds only the texts of {lacking:,} of its documents, so their "
                "other fields are not checked for conflicts."
            )
    runs = search.rows.contents(rows, content_readers(search.run, search.run.inputs.corpora))
    return strings_from_list(content.decode() for content in chain.from_iterable(runs))


def _new_index(new: Documents, search: Search) -> Contents:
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
    if lacking := [it for it in new.columns if is_own(it) and it not in collection.column_names]:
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
