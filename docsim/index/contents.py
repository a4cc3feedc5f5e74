"""The state behind an `Index`, which other packages get from `docsim.index.index.contents_of`."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows, read_only
from docsim.core.lazy import Caching, lazy
from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.index import saving
from docsim.index.collection import Collection
from docsim.index.conditions import DocumentFilter
from docsim.index.hits import Queries
from docsim.index.reading import as_queries
from docsim.index.rerankers import Reranker
from docsim.index.searchers import DocumentVectors, IndexSearcher, searcher_of
from docsim.index.snapshot import Snapshot
from docsim.io import Documents
from docsim.lsh.inputs import all_sparse, dimensions
from docsim.methods import METHODS, Method, MethodSpec
from docsim.options import Reading
from docsim.text.hashes import parse_shingle
from docsim.vectors.language import NO_STEM
from docsim.vectors.representation import FittedRepresentation, Representation
from docsim.vectors.state import State, prefixed, section

CLASSIFIER = "classifier"
"""The key in an index's `extras` of a saved classifier's settings."""


@dataclass(eq=False)
class Contents(Caching):
    """The documents of an index, with their searcher and settings.

    Changing documents or options gives new contents, so a failed change leaves an index as it is.
    """

    collection: Collection
    search: IndexSearcher
    algorithm: str
    extras: dict[str, State] = field(default_factory=dict)  # saved for other packages
    source: Snapshot | None = None  # the state last loaded or saved
    is_verified: bool = True
    # The `vectors` and `stop_words` of re-ranking, where the method has none.
    reranking_words: dict[str, Any] = field(default_factory=dict)
    extends_source: bool = False  # whether documents have only been added since `source`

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
        collection = Collection.from_state(state, threads)
        search = searcher_of(METHODS[manifest["method"]]).from_state(state, collection, encoder)
        algorithm = manifest["algorithm"]
        return Contents(
            collection, search, algorithm, extras, source, is_verified=False, extends_source=True
        )

    @property
    def vectors(self) -> DocumentVectors | None:
        return self.search.vectors

    @property
    def representation(self) -> Representation | None:
        return self.vectors.representation if self.vectors else None

    @property
    def method(self) -> Method:
        return self.search.method

    @property
    def embedding_column(self) -> str | None:
        """The column in which queries and new documents must bring their own vectors, if any."""
        chosen = self.representation
        return chosen.embedding_column if chosen and chosen.encoder is None else None

    @lazy
    def reranker(self) -> Reranker:
        return Reranker(self.search, self.collection, **self.reranking_words)

    @lazy
    def filter(self) -> DocumentFilter:
        return DocumentFilter(self.collection)

    def variant(self, *, method: str | None = None, **options: Any) -> "Contents":
        """Return the same documents under other options of `Index.build`.

        None keeps an option as it is. If nothing differs, the result is `self`.
        """
        collection, base = self.collection, self.representation
        if options.get("embedding_column") and not (base and base.has_own_embeddings):
            raise UsageError(
                "The index was built without `--embedding-column`. Build it again with it."
            )
        asked = {"method": method or self.method.name, "default_rules": collection.rules, **options}
        spec = MethodSpec.of("search", asked)
        collection = collection.with_rules(spec.normalize)
        if chosen_shingle := parse_shingle(spec.shingle):
            collection = collection.with_shingle(chosen_shingle)
        representation = Representation.of(spec, base)
        if representation is base and collection is self.collection:
            return self
        search = searcher_of(spec.method).of(collection, representation, old=self.search)
        return replace(
            self, collection=collection, search=search, algorithm="auto", extends_source=False
        )

    def plus(self, new: Documents, embeddings: pa.Array | None, *, replacing: bool) -> "Contents":
        """Return the contents with documents added. `replacing` first drops any with their ids."""
        collection, search = self.collection, self.search
        replacing = replacing and collection.segments.may_hold(new.ids)
        if replacing or not self._is_appendable:
            self.verify()
        if replacing:
            rows = self._rows_without(new.ids.to_pylist(), required=None)
            collection = collection.take(rows)
            search = search.take(collection, rows)
        collection = collection.plus(new).with_auto_shingle(
            self.collection, only_added=not replacing
        )
        search = search.plus(collection, new.texts, embeddings)
        only_added = not replacing and collection.digester == self.collection.digester
        extends_source = self.extends_source and only_added
        return replace(self, collection=collection, search=search, extends_source=extends_source)

    def minus(self, ids: Iterable[Any]) -> "Contents":
        return self.take(self._rows_without(ids, required="Nothing was removed."))

    def take(self, rows: Array) -> "Contents":
        """Return the contents of only the documents at some positions."""
        self.verify()
        collection = self.collection.take(rows).with_auto_shingle(self.collection, only_added=False)
        search = self.search.take(collection, rows)
        return replace(self, collection=collection, search=search, extends_source=False)

    def verify(self) -> None:
        """Check the saved arrays, so that damage cannot get a good checksum in a new save."""
        if self.source and not self.is_verified:
            self.source.verify(self.collection.threads)
            self.is_verified = True

    def state(self) -> State:
        self.verify()
        return self._full_state(self.collection.state())

    def write(self, folder: Path) -> None:
        """Save to a folder that is `saving.locked`, by appending to its files if possible."""
        source, threads = self.source, self.collection.threads
        if source and self._is_appendable and saving.can_append(folder, source):
            added = self._full_state(self.collection.state_since(source.manifest))
            if not self.is_verified:  # merged segments get new checksums
                source.verify(threads, saving.superseded(source, added))
            self.source = saving.append(source, added, threads)
        else:
            self.source = saving.write(folder, self.state(), source, threads)
        self.extends_source = True

    @property
    def _is_appendable(self) -> bool:
        """Whether the saved arrays are still valid. Vectors are not: each depends on all texts."""
        has_other_arrays = self.vectors or any(extra.arrays for extra in self.extras.values())
        has_segments = self.source is not None and "segments" in self.source.manifest
        return self.extends_source and has_segments and not has_other_arrays

    def _full_state(self, collection: State) -> State:
        """Add the searcher's state and the extras to the state of the collection."""
        settings, arrays = collection
        own = self.search.state(self.algorithm)
        settings = {"method": self.method.name, "algorithm": self.algorithm, **settings}
        settings, arrays = settings | own.settings, arrays | own.arrays
        settings["extras"] = {name: extra.settings for name, extra in self.extras.items()}
        for name, extra in self.extras.items():
            arrays |= prefixed(f"extras.{name}", extra.arrays)
        return State(settings, arrays)

    def _rows_without(self, ids: Iterable[Any], *, required: str | None) -> Array:
        found = self.collection.find(ids, required=required)
        return np.delete(np.arange(len(self.collection)), found)


def fitted_vectors(contents: Contents) -> tuple[FittedRepresentation, Rows]:
    """Return an index's model and its documents' vectors. Raise if its method has none."""
    method = contents.method
    if contents.vectors is None or not (method.kind == "vectors" or method.dense):
        raise UsageError(
            f"A {method.name} index has no vectors. Build it with `--method tfidf`, embedding or "
            "hybrid."
        )
    return contents.vectors.fitted


def transform_texts(contents: Contents, texts: Any, reading: Reading) -> tuple[Queries, Rows]:
    """Read new texts, and return them with their vectors in the columns of the documents'."""
    model, threads = fitted_vectors(contents)[0], contents.collection.threads
    new = as_queries(texts, reading, contents.embedding_column, threads, contents.collection.named)
    features = model.representation.extract(new.texts, new.embeddings, threads=threads)
    return new, model.transform_features(features, threads=threads)


def as_matrix(rows: Rows) -> Any:
    """Return rows as a NumPy array, or as a SciPy sparse array if they have a sparse part."""
    if not rows.columns:
        return read_only(rows.dense)
    from scipy.sparse import csr_array

    indptr, indices, values, *_ = all_sparse(rows)
    # scikit-learn takes only 32-bit indices, and SciPy gives both arrays the wider type.
    indptr = indptr.astype(np.int32 if len(values) < 2**31 else np.int64)
    return csr_array((values, indices, indptr), (rows.size, dimensions(rows)), copy=True)


def shingles_in_words(collection: Collection) -> str:
    """Describe what a Jaccard `similarity` measures."""
    return f"jaccard of {collection.digester.shingle} shingles"


def similarity_in_words(contents: Contents) -> str:
    """Describe what the `similarity` of a hit measures."""
    method, chosen = contents.method, contents.representation
    if chosen is None:
        return shingles_in_words(contents.collection)
    if chosen.stem is None:
        return f"{method.name} cosine"
    score = "mean z-score of BM25 and the cosine" if method.dense else "BM25 score"
    stems = "not stemmed" if chosen.stem == NO_STEM else f"stemmed as {chosen.stem.capitalize()}"
    return f"{score}, with words {stems}"


def describe(contents: Contents) -> dict[str, Any]:
    """Return the dictionary of `Index.info`. Unused keys are None, but `columns` is left out."""
    collection = contents.collection
    of_vectors = ("words", "stop_words", "stem", "mix", "dimensions", "embedding_column", "vectors")
    facts: dict[str, Any] = {
        "documents": len(collection),
        "blank": len(collection) - collection.not_blank,
        "labels": len(collection.segments.label_names()),
        **({"columns": collection.user_columns} if collection.user_columns else {}),
        "method": contents.method.name,
        "algorithm": contents.algorithm,
        "shingle": str(collection.digester.shingle),
        "normalize": collection.rules.normalize,
        "seed": collection.digester.seed,
        **dict.fromkeys(of_vectors),
        "encoder": None,
        "classifier_settings": CLASSIFIER in contents.extras,
    }
    if contents.vectors:
        model, rows = contents.vectors.fitted
        settings = model.state().settings
        facts |= {
            "words": len(model.hashes),
            "stop_words": len(settings["stop_words"]),
            "stem": settings.get("stem"),
            "mix": settings["mix"] if contents.method.uses("mix") else None,
            "dimensions": rows.dense.shape[1] or None,
            "embedding_column": settings["embedding_column"],
            "vectors": settings["vectors"] and settings["vectors"]["name"],
        }
        if encoder := settings.get("encoder"):
            facts |= {"encoder": encoder["name"], "embedding_column": None}
    return facts
