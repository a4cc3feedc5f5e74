"""The cuts that a report or a notebook shows, with the text around them."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import muted
from docsim.execution.context import Inputs
from docsim.io import take
from docsim.io.arrow import python_values
from docsim.trimming.cuts import INDEX_MASK, Findings
from docsim.trimming.repeats import ROW_SHIFT, Unit
from docsim.trimming.results import CutExamples, Quote

_MAX_CUTS, _MAX_COMMONEST = 1000, 20
_CONTEXT, _MAX_PASSAGE = 160, 1500  # characters


def find_examples(found: Findings, inputs: Inputs, unit: Unit, name: str) -> CutExamples:
    """Quote an even sample of the cuts, and the passages that were cut most often."""
    cuts = found.cuts
    sample = cuts[np.linspace(0, len(cuts) - 1, min(len(cuts), _MAX_CUTS)).astype(np.int64)]
    # Cuts that begin alike may end differently. The shortest is what they all share.
    by_size = np.argsort(cuts["units"], kind="stable")
    _, shortest, counts = np.unique(cuts["source"][by_size], return_index=True, return_counts=True)
    top = np.argsort(-counts, kind="stable")[:_MAX_COMMONEST]
    shown = np.concatenate([sample, cuts[by_size[shortest[top]]]])

    source_ids = found.ids if found.reference_ids is None else found.reference_ids
    source_rows = shown["source"] >> ROW_SHIFT
    ids, sources = take(found.ids, sample["row"]), python_values(take(source_ids, source_rows))
    first_row = len(found.reference_ids or ())
    quotes, originals = {}, {}
    for row, text in _texts(inputs, np.union1d(sample["row"] + first_row, source_rows)):
        for at in np.flatnonzero(sample["row"] + first_row == row).tolist():
            quotes[at] = _quote(text, int(sample["start"][at]), int(sample["end"][at]))
        if own := np.flatnonzero(source_rows == row).tolist():
            (_, starts, ends, _), _ = unit.locate([text])
        for at in own:
            first = int(shown["source"][at]) & INDEX_MASK
            last = min(first + int(shown["units"][at]), len(ends)) - 1
            originals[at] = Quote(sources[at], *_quote(text, starts[first], ends[last]))
    return CutExamples(
        [
            (originals[at], Quote(id, *quotes[at]), int(sample["units"][at]))
            for at, id in enumerate(python_values(ids))
        ],
        [(originals[at], count) for at, count in enumerate(counts[top].tolist(), len(sample))],
        name,
    )


def _quote(text: str, start: int, end: int) -> tuple[str, str, str]:
    """Return the context before a passage, the passage, and the context after, each shortened."""
    passage = text[start:end]
    if len(passage) > _MAX_PASSAGE:
        passage = f"{passage[: _MAX_PASSAGE // 2]} […] {passage[-_MAX_PASSAGE // 2 :]}"
    before = "…" * bool(start > _CONTEXT) + text[max(0, start - _CONTEXT) : start]
    return before, passage, text[end : end + _CONTEXT] + "…" * bool(end + _CONTEXT < len(text))


def _texts(inputs: Inputs, rows: Array) -> Iterator[tuple[int, str]]:
    """Yield some ascending rows with their texts. The reference's rows are numbered first."""
    start = 0
    with muted():
        for texts in _batches(inputs) if len(rows) else ():
            for row in rows[(rows >= start) & (rows < start + len(texts))].tolist():
                yield row, texts[row - start].as_py()
            start += len(texts)


def _batches(inputs: Inputs) -> Iterable[pa.Array]:
    if inputs.index is not None:
        yield inputs.index.collection.texts
    for corpus in reversed(inputs.corpora):
        for shard in corpus.whole_shards():
            yield from (batch.texts for batch in shard.batches(corpus.threads))
