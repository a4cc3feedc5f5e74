"""The cuts that a report or a notebook shows, with the text around them."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, expand_ranges, strings_from_list
from docsim.core.monitor import muted
from docsim.execution.context import Inputs
from docsim.io import take
from docsim.io.arrow import python_values
from docsim.trimming.cuts import INDEX_MASK, Findings
from docsim.trimming.repeats import ROW_SHIFT, Unit
from docsim.trimming.results import CutExamples, Quote

# The cuts to quote, and the cut characters in which to count passages.
_FOR_A_REPORT, _FOR_ANY_RESULT = (5000, 20_000_000), (1000, 2_000_000)
_MAX_CUTS_OF_ONE = 1000
_MAX_COMMONEST = 20
_CONTEXT, _MAX_PASSAGE, _MAX_SOURCE = 80, 1500, 120  # characters
_LOCATED_AT_ONCE = 1 << 18  # characters
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def find_examples(
    found: Findings, inputs: Inputs, unit: Unit, name: str, *, for_report: bool
) -> CutExamples:
    """Quote all cuts of an even sample of the documents, and the passages cut most often.

    Any leading part of the sample is even too.
    """
    cuts, (max_cuts, max_characters) = found.cuts, _FOR_A_REPORT if for_report else _FOR_ANY_RESULT
    starts = np.flatnonzero(np.diff(cuts["row"], prepend=-1))
    counts = np.diff(starts, append=len(cuts))
    order = np.argsort(np.arange(len(starts)) * _GOLDEN_RATIO % 1)
    starts, counts = starts[order], counts[order]
    sample = cuts[_leading(starts, counts.clip(max=_MAX_CUTS_OF_ONE), None, max_cuts)]
    sizes = (cuts["end"] - cuts["start"]).astype(np.int64)
    counted = cuts[np.sort(_leading(starts, counts, sizes, max_characters))]

    first_row, sources = len(found.reference_ids or ()), sample["source"] >> ROW_SHIFT
    quoted, originals, wanted = (
        _places(it) for it in (sample["row"] + first_row, sources, counted["row"] + first_row)
    )
    source_ids = found.ids if found.reference_ids is None else found.reference_ids
    ids, names = (
        python_values(take(*it)) for it in ((found.ids, sample["row"]), (source_ids, sources))
    )
    spans, counted_spans = (list(it[["start", "end"]].tolist()) for it in (sample, counted))
    quotes, firsts, pieces = {}, {}, []
    for texts in _texts(inputs, np.array(sorted({*quoted, *originals, *wanted}), np.int64)):
        for row, text in texts.items():
            for at in quoted.get(row, ()):
                start, end = spans[at]
                quotes[at] = Quote(ids[at], *_quote(text, start, end, _MAX_PASSAGE))
            pieces += [text[slice(*counted_spans[at])] for at in wanted.get(row, ())]
        rows = [row for row in texts if row in originals]
        _, begins, ends, offsets = unit.locate([texts[row] for row in rows])[0]
        for row, (offset, stop) in zip(rows, pairwise(offsets.tolist()), strict=True):
            for at in originals[row]:
                first = min(offset + (int(sample["source"][at]) & INDEX_MASK), stop - 1)
                last = min(first + int(sample["units"][at]), stop) - 1
                quote = _quote(texts[row], begins[first], ends[last], _MAX_SOURCE)
                firsts[at] = Quote(names[at], *quote)
    return CutExamples(
        [(firsts[at], quotes[at], units) for at, units in enumerate(sample["units"].tolist())],
        list(_commonest(counted, pieces, unit, source_ids)),
        name,
        sample["row"].tolist(),
        len(counted),
    )


def _leading(starts: Array, counts: Array, weights: Array | None, budget: int) -> Array:
    """Return the cuts of the leading documents that fit a budget; of the first, as many as fit."""
    chosen = expand_ranges(starts, counts)
    weights = np.ones(len(chosen), np.int64) if weights is None else weights[chosen]
    fit, ends = max(1, int(np.searchsorted(weights.cumsum(), budget, "right"))), counts.cumsum()
    return chosen[: ends[ends <= fit].max(initial=0) or fit]


def _places(rows: Array) -> dict[int, list[int]]:
    places: dict[int, list[int]] = {}
    for at, row in enumerate(rows.tolist()):
        places.setdefault(row, []).append(at)
    return places


def _commonest(
    cuts: Array, pieces: list[str], unit: Unit, source_ids: pa.Array
) -> Iterator[tuple[Quote, int]]:
    """Yield the passages that some cuts hold most often, given the text of each cut.

    A cut ends where its source changes, so touching cuts are joined, and windows counted in those.
    A passage grows from a window for as long as all its occurrences agree. Its variants, which
    overlap it somewhere, are left out.
    """
    if not len(cuts):
        return
    apart = (np.diff(cuts["row"]) != 0) | (cuts["start"][1:] != cuts["end"][:-1])
    bounds = np.flatnonzero(np.r_[True, apart, True]).tolist()
    texts = ["".join(pieces[start:stop]) for start, stop in pairwise(bounds)]
    hashes, places = unit.windows(strings_from_list(texts), 0)[0].pairs.T
    order = np.argsort(places)
    hashes, places = hashes[order], places[order]
    by_hash = np.argsort(hashes)
    starts = np.flatnonzero(np.r_[True, np.diff(hashes[by_hash]) != 0][: len(hashes)])
    firsts, counts = np.minimum.reduceat(by_hash, starts), np.diff(starts, append=len(hashes))
    ranked = np.flatnonzero(counts >= min(2, counts.max(initial=0)))
    is_shown = np.zeros(len(hashes), bool)

    def reach(own: Array, step: int) -> int:
        """Count the further windows, in one direction, on which all occurrences agree."""
        size = 0
        while own[0] + step >= 0 and own[-1] + step < len(hashes):
            beside = own + step
            is_same = (places[beside] == places[own] + step) & (hashes[beside] == hashes[beside[0]])
            if not is_same.all() or is_shown[beside].any():
                break
            own, size = beside, size + 1
        return size

    found = 0
    for window in ranked[np.lexsort((firsts[ranked], -counts[ranked]))]:
        if found == _MAX_COMMONEST:
            return
        own = np.sort(by_hash[starts[window] : starts[window] + counts[window]])
        if is_shown[own].any():
            continue
        before, after = reach(own, -1), reach(own, 1)
        near = places[own - before] - unit.width + 1, places[own + after] + unit.width
        lows, highs = np.searchsorted(places, near)
        is_shown[expand_ranges(lows, highs - lows)] = True
        number, first = divmod(int(places[own[-1] - before]), 1 << ROW_SHIFT)
        _, begins, ends, _ = unit.locate([texts[number]])[0]
        passage = texts[number][begins[first] : ends[first + before + after + unit.width - 1]]
        # A window's source is that of the cut in which it ends.
        joined = cuts[bounds[number] : bounds[number + 1]]
        at = np.searchsorted(joined["end"] - joined["start"][0], ends[first + unit.width - 1])
        source = source_ids[int(joined["source"][at]) >> ROW_SHIFT].as_py()
        yield Quote(source, *_quote(passage, 0, len(passage), _MAX_PASSAGE)), len(own)
        found += 1


def _quote(text: str, start: int, end: int, most: int) -> tuple[str, str, str]:
    """Return the context before a passage, the passage, and the context after, each shortened."""
    passage = text[start:end]
    if len(passage) > most:
        passage = f"{passage[: most // 2]} […] {passage[-most // 2 :]}"
    before = "…" * bool(start > _CONTEXT) + text[max(0, start - _CONTEXT) : start]
    return before, passage, text[end : end + _CONTEXT] + "…" * bool(end + _CONTEXT < len(text))


def _texts(inputs: Inputs, rows: Array) -> Iterator[dict[int, str]]:
    """Yield the texts of some ascending rows, a few at a time. The reference's rows come first."""
    start, size, some = 0, 0, {}
    with muted():
        for texts in _batches(inputs) if len(rows) else ():
            for row in rows[(rows >= start) & (rows < start + len(texts))].tolist():
                some[row] = texts[row - start].as_py()
                if (size := size + len(some[row])) >= _LOCATED_AT_ONCE:
                    yield some
                    size, some = 0, {}
            start += len(texts)
    if some:
        yield some


def _batches(inputs: Inputs) -> Iterable[pa.Array]:
    if inputs.index is not None:
        yield inputs.index.collection.texts
    for corpus in reversed(inputs.corpora):
        for shard in corpus.whole_shards():
            yield from (batch.texts for batch in shard.batches(corpus.threads))
