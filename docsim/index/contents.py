"""The parts of an index, and the way to and from the state that is saved."""

import unicodedata
from typing import Any, NamedTuple

from docsim.index.collection import Collection
from docsim.index.snapshot import Snapshot
from docsim.index.vector_search import VectorSearch
from docsim.runtime.monitor import warn
from docsim.vectors.state import State, prefixed, section


class Contents(NamedTuple):
    collection: Collection
    vectors: VectorSearch | None  # None for `jaccard`
    algorithm: str
    extras: dict[str, State]

    def state(self) -> State:
        method = self.vectors.representation.method if self.vectors else "jaccard"
        settings, arrays = self.collection.state()
        settings = {"method": method, "algorithm": self.algorithm, **settings}
        if self.vectors:
            vectors = self.vectors.state(self.algorithm)
            settings, arrays = settings | vectors.settings, arrays | vectors.arrays
        settings["extras"] = {name: extra.settings for name, extra in self.extras.items()}
        for name, extra in self.extras.items():
            arrays |= prefixed(f"extras.{name}", extra.arrays)
        return State(settings, arrays)

    @staticmethod
    def read(source: Snapshot, encoder: Any, threads: int | None) -> "Contents":
        manifest, state = source.manifest, State(source.manifest, source.arrays)
        if (theirs := manifest["text_rules"]["unicode"]) != unicodedata.unidata_version:
            warn(
                f"{source.folder} was built under Unicode {theirs}, and this Python has "
                f"{unicodedata.unidata_version}. Characters that only one knows will not match."
            )
        extras = {
            name: State(settings, section(f"extras.{name}", source.arrays))
            for name, settings in manifest["extras"].items()
        }
        collection, vectors = Collection.from_state(state, threads), None
        if manifest["method"] != "jaccard":
            vectors = VectorSearch.from_state(state, encoder, collection.digester.seed, threads)
        return Contents(collection, vectors, manifest["algorithm"], extras)
