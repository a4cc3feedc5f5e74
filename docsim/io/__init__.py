"""Reading documents from any input, and writing rows to any output.

A `corpus` finds its `inputs` in `storage`, opens each as one of the `formats`, chooses its
`columns`, and yields batches from its `shards`. `outputs` has the formats write rows to their
`destinations`, and puts all the files in place together.
"""

from typing import TYPE_CHECKING

from docsim.core.lazy import lazy_names

if TYPE_CHECKING:
    from docsim.io.arrow import array_from_values, as_numbers
    from docsim.io.columns.ids import join_ids, take, warn_of_repeated_ids
    from docsim.io.corpus import Corpus, Documents, open_companion
    from docsim.io.inputs import Paths
    from docsim.io.outputs import Outputs, writes_skipped
    from docsim.io.shards import Batch, Shard

__all__ = [
    "Batch",
    "Corpus",
    "Documents",
    "Outputs",
    "Paths",
    "Shard",
    "array_from_values",
    "as_numbers",
    "join_ids",
    "open_companion",
    "take",
    "warn_of_repeated_ids",
    "writes_skipped",
]

# The names load on first use, so that `storage.files` can start reading before NumPy is loaded.
_NAMES = {
    "arrow": ["array_from_values", "as_numbers"],
    "columns.ids": ["join_ids", "take", "warn_of_repeated_ids"],
    "corpus": ["Corpus", "Documents", "open_companion"],
    "inputs": ["Paths"],
    "outputs": ["Outputs", "writes_skipped"],
    "shards": ["Batch", "Shard"],
}
__getattr__, __dir__ = lazy_names(__name__, {it: home for home in _NAMES for it in _NAMES[home]})
