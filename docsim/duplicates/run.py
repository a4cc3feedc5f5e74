"""One duplicate search, from opening the inputs to writing the kept rows."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from docsim.duplicates.copies import is_blank
from docsim.duplicates.evidence import Criteria
from docsim.duplicates.hashed import Hashed
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.local import Local, LocalShingles
from docsim.duplicates.options import LINKAGES, Matching
from docsim.duplicates.references import as_index, store_index
from docsim.duplicates.results import Duplicates, Pairs
from docsim.duplicates.stages import Stages
from docsim.duplicates.store import store_corpus
from docsim.duplicates.workspace import Workspace
from docsim.errors import UsageError, require_choice
from docsim.index.snapshot import is_index, require_outside
from docsim.io import Corpus, Outputs, Paths, ReadOptions, open_companion
from docsim.lsh.digests import JaccardDigester, plan_jaccard_bands, sketch_limit
from docsim.runtime.arrays import Array
from docsim.runtime.threads import thread_count
from docsim.text.shingles import Shingle, choose_shingle, parse_shingle
from docsim.version import __version__

if TYPE_CHECKING:
    from docsim.duplicates.reranking import DistanceRule
    from docsim.vectors.representation import Representation


class Run:
    """A context manager. Making one checks the options and finds the inputs; no work starts yet."""

    def __init__(
        self,
        documents: Any,
        matching: Matching,
        *,
        against: Any = None,
        keep: str = "first",
        threads: int | None = None,
        memory: int | str | None = None,
        work_dir: str | PathLike[str] | None = None,
        **reading: Unpack[ReadOptions],
    ) -> None:
        self._started = time.perf_counter()
        self.matching, self.reading = matching, reading
        self._shingle = parse_shingle(matching.shingle)
        self._keep = KeepRule.parse(keep)
        self._threads = thread_count(threads)
        for path in filter(
            is_index, documents.paths if isinstance(documents, Paths) else [documents]
        ):
            raise UsageError(f"{path} is an index, which can only be the reference of against.")
        self._index = as_index(against, matching, threads)
        self._representation = chosen = self._choose_representation()
        self._rule = self._choose_rule()
        embedded = [chosen.embedding_column] if chosen and not chosen.encoder else []
        columns = list(filter(None, embedded))

        with ExitStack() as resources:
            self._workspace = resources.enter_context(Workspace(memory, work_dir))
            own_columns = columns + self._keep.columns
            self.corpus = Corpus(documents, reading, columns=own_columns, threads=threads)
            self.corpora = [resources.enter_context(self.corpus)]
            self._reference = None
            if against is not None and self._index is None:
                self._reference = open_companion(against, reading, columns=columns, threads=threads)
                self.corpora.append(resources.enter_context(self._reference))
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._resources.__exit__(*error)

    @property
    def seconds(self) -> float:
        return round(time.perf_counter() - self._started, 3)

    def dedupe(self, linkage: str) -> Duplicates:
        require_choice("linkage", linkage, LINKAGES)
        targets, scores, distances = self.stages().links(linkage)
        removed = targets[targets >= 0]
        summary = self.summary(
            kept=len(targets) - len(removed),
            removed=len(removed),
            clusters=int(np.count_nonzero(np.bincount(removed))),
        )
        ids = self.hashed.input.ids
        return Duplicates(targets, scores, distances, ids, summary, self._reference_ids)

    def pairs(self) -> Pairs:
        a, b, scores, distances = self.stages().pairs()
        summary = self.summary(pairs=len(scores))
        return Pairs(a, b, scores, distances, self.hashed.input.ids, summary, self._reference_ids)

    def outputs(
        self, *, records: list[Any], tables: list[Any], other: Sequence[Any] = ()
    ) -> Outputs:
        """Check the outputs, before the work. `records` will get the input's own rows."""
        if self._index is not None and self._index.source:
            require_outside(self._index.source.folder, [*records, *tables, *other])
        format = self.reading.get("format")
        return Outputs(records + tables, self.corpora, format=format, folders=records, other=other)

    def write_rows(self, outputs: Outputs, path: str, rows: Array) -> None:
        """Write the input's records where `rows` is set."""
        assert isinstance(self.hashed, Local)
        outputs.write_kept(path, self.corpus, rows, batches=self.hashed.input_store.batches)

    @cached_property
    def hashed(self) -> Hashed:
        """The documents after the first pass."""
        workspace, threads = self._workspace, self._threads
        workspace.begin(self._identity())
        if self._representation:
            from docsim.duplicates.cosine import hash_vectors

            reference = self._reference if self._index is None else self._index
            settings = (self._representation, self.matching, self._keep, workspace, threads)
            return hash_vectors(self.corpus, reference, *settings)

        if self._index is None:
            # The reference chooses the shingle, as it would if it were an index.
            sample = (batch.texts for batch in self.corpora[-1].batches())
            digester, theirs = self._digester(self._shingle or choose_shingle(sample)), None
        else:
            digester, theirs = store_index(self._index, self._shingle, self.matching)
        store = partial(store_corpus, digester=digester, workspace=workspace, threads=threads)
        if self._reference:
            theirs = store("reference", self._reference, keep=KeepRule())
        own = store("input", self.corpus, keep=self._keep)
        return LocalShingles(own, theirs, self._criteria, workspace, threads, digester)

    def _digester(self, shingle: Shingle) -> JaccardDigester:
        bands = plan_jaccard_bands(self.matching.threshold, self.matching.recall)
        return JaccardDigester(shingle, bands, self.matching.seed)

    @property
    def _criteria(self) -> Criteria:
        threshold = self.matching.threshold
        return Criteria(threshold, sketch_limit(threshold, self.matching.recall))

    def stages(self) -> Stages:
        return Stages(self.hashed, self._keep, self._rule, self._workspace.memory, self._threads)

    def _choose_representation(self) -> "Representation | None":
        if self.matching.method == "jaccard":
            return None
        if self._index is not None:
            return self._index.representation
        from docsim.index.methods import representation_of

        return representation_of(self.matching.method, **self.matching.representation)

    def _choose_rule(self) -> "DistanceRule | None":
        if self.matching.max_distance is None:
            return None
        from docsim.duplicates.reranking import DistanceRule
        from docsim.wmd.mover import WordMover

        words = {name: self.matching.representation.get(name) for name in ("vectors", "stop_words")}
        if chosen := self._representation:
            words = {"vectors": chosen.word_vectors, "stop_words": chosen.stop_list.words}
        mover = WordMover(**words, word_weights=self.matching.word_weights)
        return DistanceRule(mover, self.matching.max_distance)

    @property
    def _reference_ids(self) -> Any:
        return None if self.hashed.reference is None else self.hashed.reference.ids

    def _identity(self) -> Any:
        """All that the recorded stages depend on; None if the run could not be recognised again."""
        inputs = [corpus.fingerprint() for corpus in self.corpora]
        if self._index is not None:
            inputs.append(self._index.source.manifest if self._index.source else None)
        if None in inputs or self._representation:
            return None
        settings = ("threshold", "shingle", "recall", "seed")
        hashing = [getattr(self.matching, name) for name in settings]
        return [__version__, inputs, hashing, asdict(self._keep)]

    def summary(self, **counts: int) -> dict[str, Any]:
        """The run's figures and settings, around some `counts` of its result."""
        own, reference, shingle = self.hashed.input, self.hashed.reference, self.hashed.shingle
        return {
            "documents": len(own.sizes),
            **counts,
            "blank": int(np.count_nonzero(is_blank(own.fingerprints))),
            "skipped": own.skipped + (0 if reference is None else reference.skipped),
            "method": self.matching.method,
            "shingle": None if shingle is None else str(shingle),
            "threshold": self.matching.threshold,
            "seconds": self.seconds,
        }
