"""What is reported of containment: the references found, the rows too short, and the passages."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.edges import Edges
from docsim.core.monitor import warn
from docsim.duplicates.candidates import Copies, is_blank
from docsim.duplicates.run import Search
from docsim.duplicates.stores.base import RowMetadata, RowStore, json_id
from docsim.io import take
from docsim.io.arrow import python_values
from docsim.methods import MIN_CONTAINED_WORDS
from docsim.text.rules import STANDARD, TextRules

MAX_NAMED_ROWS = 1000
_IDS_IN_WARNING = 5
# Jaccard is at most the ratio of two lengths, so beyond this it finds next to nothing.
_MAX_LENGTH_RATIO = 3
_MAX_ROWS_MEASURED = 100_000
_MIN_BYTES_TO_SUGGEST = 30  # shorter texts would mostly be too short for containment


def describe_removals(search: Search, copies: Copies, targets: Array) -> dict[str, Any]:
    """Return containment's entries for the summary of `dedupe`.

    A removed row names one reference but may hold several, and all of those count as found.
    """
    facts, store = describe_short(search), search.rows
    if store.input.scan is not None and store.reference is not None:
        references, rows, _ = _held_references(search, targets, np.broadcast_to(1.0, len(targets)))
        facts["references"] |= _describe_found(store, references, rows, copies.first)
    return facts


def _held_references(search: Search, targets: Array, scores: Array) -> Edges:
    """Return each removed row with every reference that it holds. A pair may be listed twice."""
    scan = search.rows.input.scan
    assert scan is not None
    # A scan lists no short texts, which are found as copies of the reference that they name.
    named, is_match = np.flatnonzero(targets >= 0), targets[scan.rows] >= 0
    if search.constraints is not None:
        is_match &= search.constraints.allows(scan.references, scan.rows + search.rows.offset)
    return Edges(
        np.concatenate([targets[named], scan.references[is_match]]),
        np.concatenate([named, scan.rows[is_match]]),
        np.concatenate([scores[named], scan.scores[is_match]]),
    )


def found_references(
    search: Search, copy_of: Array, targets: Array, scores: Array
) -> tuple[Array, Edges]:
    """Return the references that the summary lists as found, and pairs of them with their rows.

    Each reference's best row comes before any second one. A copy of a reference has only that one.
    """
    references, rows, scores = _held_references(search, targets, scores)
    copy_of = copy_of[: search.rows.offset]
    references = copy_of[references]
    once = np.unique(references * len(targets) + rows, return_index=True)[1]
    order = once[np.lexsort((rows[once], -scores[once], references[once]))]
    references, rows, scores = references[order], rows[order], scores[order]
    found = np.flatnonzero(np.isin(copy_of, references))
    ranks = np.arange(len(rows)) - np.searchsorted(references, references)
    further = np.argsort(ranks, kind="stable")[np.count_nonzero(ranks == 0) :]
    places = np.r_[np.searchsorted(references, copy_of[found]), further]
    return found, Edges(np.r_[found, references[further]], rows[places], scores[places])


def describe_pairs(search: Search, references: Array, rows: Array) -> dict[str, Any]:
    """Return containment's entries for the summary of `pairs`; none under other methods."""
    facts, store = describe_short(search), search.rows
    if store.input.scan is not None and store.reference is not None:
        facts["references"] |= _describe_found(store, references, rows, np.arange(store.offset))
    return facts


def describe_short(search: Search) -> dict[str, Any]:
    """Return the summary's entries on texts too short for containment, and warn of those."""
    own, reference, shingle = search.rows.input, search.rows.reference, search.finder.shingle
    if own.scan is None:
        return {}
    min_words = max(MIN_CONTAINED_WORDS, shingle.size if shingle and shingle.unit == "word" else 0)
    facts = {"min_words": min_words, **_too_short(own, MAX_NAMED_ROWS)}
    if reference is None:
        _warn_of_short("row", facts, min_words)
        return facts
    references = {"documents": len(reference.sizes), **_too_short(reference, None)}
    assert reference.scan is not None
    named = _identify(search.rows, np.flatnonzero(reference.scan.is_short))
    if any("position" in item for item in named):
        references["too_short_items"] = named
    _warn_of_short("reference", references, min_words)
    return facts | {"references": references}


def suggest_containment(own: RowMetadata, reference: RowMetadata) -> None:
    """Warn if the two sides' lengths differ so much that a whole text is rarely a match."""
    sizes = []
    for side in (own, reference):
        rows = np.arange(0, len(side.sizes), 1 + len(side.sizes) // _MAX_ROWS_MEASURED)
        sizes.append(side.sizes[rows][~is_blank(side.fingerprints[rows])])
    for average in (np.median, np.mean) if all(map(len, sizes)) else ():
        ours, theirs = (round(float(average(side))) for side in sizes)
        shorter, longer = sorted([ours, theirs])
        if shorter >= _MIN_BYTES_TO_SUGGEST and longer >= _MAX_LENGTH_RATIO * shorter:
            warn(
                f"Rows have about {ours:,} bytes and those of `--against` about {theirs:,}, and "
                "jaccard matches only texts of similar length. To find one inside the other, such "
                "as a test question in a training text, use `--method containment`."
            )
            return


def _too_short(side: RowMetadata, max_named: int | None) -> dict[str, Any]:
    assert side.scan is not None
    short = np.flatnonzero(side.scan.is_short)
    return {"too_short": len(short), "too_short_ids": _ids(side.ids, short[:max_named])}


def _describe_found(
    store: RowStore, references: Array, rows: Array, copy_of: Array
) -> dict[str, Any]:
    """List the references that were found, by file and one by one.

    Equal references are counted as one, or many copies on both sides would multiply.
    """
    own, reference = store.input, store.reference
    assert own.scan is not None
    assert reference is not None
    assert reference.scan is not None
    scan, size = reference.scan, max(1, len(own.sizes))
    copy_of = copy_of[: len(reference.sizes)]
    references, rows = np.divmod(np.unique(copy_of[references] * size + rows), size)
    holders: dict[int, Counter[str]] = defaultdict(Counter)
    for found, name in zip(references.tolist(), own.scan.files_of(rows), strict=True):
        holders[found][name] += 1
    all_found = np.flatnonzero(np.isin(copy_of, references))
    files, sizes = scan.files_of(all_found), Counter[str]()
    for name, count in zip(scan.files.tolist(), scan.file_rows.tolist(), strict=True):
        sizes[name] += count
    found_in, short_in = Counter(files), Counter(scan.files_of(np.flatnonzero(scan.is_short)))
    counts_by_file = (holders[first] for first in copy_of[all_found].tolist())
    items = zip(_identify(store, all_found), counts_by_file, strict=True)
    return {
        "found": len(all_found),
        "files": [
            {"file": name, "documents": count, "found": found_in[name], "too_short": short_in[name]}
            for name, count in sizes.items()
        ],
        "items": [
            item | {"rows": counts.total(), "found_in": list(counts)} for item, counts in items
        ],
    }


def _identify(store: RowStore, rows: Array) -> list[dict[str, Any]]:
    """Return the `id` and `file` of some references. One without an id has its row in that file.

    Tables number such rows through all the files, so with several that `position` is given too.
    """
    corpus, reference = store.inputs.reference, store.sides[0]
    assert reference.scan is not None
    scan, ids = reference.scan, _ids(reference.ids, rows)
    items = [{"id": id, "file": name} for id, name in zip(ids, scan.files_of(rows), strict=True)]
    has_ids = corpus is None or corpus.id_column is not None
    if corpus is None or len(corpus.inputs) == 1 or (has_ids and not reference.ids.null_count):
        return items
    runs = zip(scan.files.tolist(), offsets_from_sizes(scan.file_rows).tolist(), strict=False)
    starts = dict(reversed(list(runs)))
    for item, row in zip(items, rows.tolist(), strict=True):
        if not has_ids or item["id"] is None:
            item["id"] = row - starts[item["file"]]
        item["position"] = row
    return items


def with_file(item: Mapping[str, Any]) -> str:
    """Name one of a summary's references by its id and its file."""
    return f"{item['id']} of {item['file']}"


def _warn_of_short(thing: str, facts: dict[str, Any], min_words: int) -> None:
    if count := facts["too_short"]:
        ids = [repr(id)[:60] for id in facts["too_short_ids"][:_IDS_IN_WARNING]]
        if items := facts.get("too_short_items", ())[:_IDS_IN_WARNING]:
            ids = [with_file(item | {"id": repr(item["id"])[:60]}) for item in items]
        ids = [id.replace("`", "'") for id in ids]
        rest = f" and {count - len(ids):,} more" if count > len(ids) else ""
        subject = f"1 {thing} is" if count == 1 else f"{count:,} {thing}s are"
        warn(
            f"{subject} too short to judge by containment: {', '.join(ids)}{rest}. A text of under "
            f"{min_words} words, repeats aside, matches only one with just the same words."
        )


def _ids(ids: pa.Array, rows: Array) -> list[int | str | None]:
    return list(map(json_id, python_values(take(ids, rows))))


def locate_passage(shorter: str, longer: str, rules: TextRules = STANDARD) -> slice:
    """Return the slice of `longer` that aligns with `shorter`; all of it if no three words agree.

    >>> text = "We saw it. The red kite hunts at noon, they say."
    >>> text[locate_passage("the red kite hunts at dawn", text)]
    'The red kite hunts at noon'
    """
    from docsim.text.spans import locate_tokens

    hashes, starts, ends, (_, size, total) = locate_tokens([shorter, longer], rules)
    _, here, there = np.intersect1d(
        _trigrams(hashes[:size]), _trigrams(hashes[size:]), return_indices=True
    )
    if not len(here):
        return slice(0, len(longer))
    # Stray phrases agree anywhere, but most of the passage is shifted by one distance.
    first = size + np.sort(there - here)[len(here) // 2]
    return slice(int(starts[max(first, size)]), int(ends[min(first + size, total) - 1]))


def facing_parts(a: str, b: str, rules: TextRules) -> tuple[str, str]:
    """Return both texts, the longer cut down to the passage that aligns with the shorter."""
    if len(a) <= len(b):
        return a, b[locate_passage(a, b, rules)]
    return a[locate_passage(b, a, rules)], b


def _trigrams(words: Array) -> Array:
    return words[:-2] + np.uint64(3) * words[1:-1] + np.uint64(5) * words[2:]
