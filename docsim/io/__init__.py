"""Reading documents from any input, and writing rows to any output.

A `corpus` finds its `inputs` in `storage`, opens each as one of the `formats`, chooses its
`columns`, and yields batches from its `shards`. `outputs` has the formats write rows to their
`destinations`, and puts all the files in place together.
"""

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
