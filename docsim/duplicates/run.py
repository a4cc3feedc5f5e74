"""One duplicate search, from opening the inputs to writing the kept rows."""

import time
from contextlib import ExitStack
from dataclasses import asdict
from functools import cached_property, partial
from os import PathLike
from typing import Any, Self

import numpy as np

from docsim import __version__
from docsim.duplicates.copies import is_blank
from docsim.duplicates.evidence import Criteria
from docsim.duplicates.hashed import Hashed
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.local import LocalShingles
from docsim.duplicates.options import LINKAGES, Matching
from docsim.duplicates.results import Duplicates, Pairs
from docsim.duplicates.stages import find_edges, find_links
from docsim.duplicates.store import store_corpus
from docsim.duplicates.workspace import Workspace
from docsim.errors import require_choice
from docsim.io import Corpus, ReadOptions
from docsim.lsh.digests import JaccardDigester, plan_jaccard_bands, sketch_limit
from docsim.runtime.threads import thread_count
from docsim.text.shingles import choose_shingle, parse_shingle


class Run:
    """A context manager. Making one checks the options and finds the inputs; no work starts yet."""

    def __init__(
        self,
        documents: Any,
        matching: Matching,
        reading: ReadOptions,
        *,
        against: Any = None,
        keep: str = "first",
        threads: int | None = None,
        memory: int | str | None = None,
        work_dir: str | PathLike[str] | None = None,
    ) -> None:
        self._started = time.perf_counter()
        self._matching = matching
        self._shingle = parse_shingle(matching.shingle)
        self._keep = KeepRule.parse(keep)
        self._threads = thread_count(threads)
        with ExitStack() as resources:
            self._workspace = resources.enter_context(Workspace(memory, work_dir))
            self.corpus = Corpus(documents, reading, columns=self._keep.columns, threads=threads)
            self.corpora = [resources.enter_context(self.corpus)]
            self._reference = None
            if against is not None:
                self._reference = Corpus(against, reading, threads=threads)
                self.corpora.append(resources.enter_context(self._reference))
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self._resources.close()

    @property
    def seconds(self) -> float:
        return round(time.perf_counter() - self._started, 3)

    def dedupe(self, linkage: str) -> Duplicates:
        require_choice("linkage", linkage, LINKAGES)
        targets, scores = find_links(self.hashed, linkage, self._keep)
        removed = targets[targets >= 0]
        summary = self._summary(
            kept=len(targets) - len(removed),
            removed=len(removed),
            clusters=int(np.count_nonzero(np.bincount(removed))),
        )
        return Duplicates(targets, scores, self.hashed.input.ids, summary, self._reference_ids)

    def pairs(self) -> Pairs:
        edges = find_edges(self.hashed, self._workspace.memory)
        summary = self._summary(pairs=len(edges.scores))
        return Pairs(*edges, self.hashed.input.ids, summary, self._reference_ids)

    @cached_property
    def hashed(self) -> Hashed:
        """The documents after the first pass."""
        matching = self._matching
        self._workspace.begin(self._identity())
        # The reference chooses, as it would if it were an index.
        sample = (batch.texts for batch in (self._reference or self.corpus).batches())
        bands = plan_jaccard_bands(matching.threshold, matching.recall)
        digester = JaccardDigester(self._shingle or choose_shingle(sample), bands, matching.seed)
        criteria = Criteria(matching.threshold, sketch_limit(matching.threshold, matching.recall))
        store = partial(
            store_corpus,
            digest=digester.digest,
            bands=bands.bands,
            workspace=self._workspace,
            threads=self._threads,
        )
        reference = self._reference and store("reference", self._reference, keep=KeepRule())
        own = store("input", self.corpus, keep=self._keep)
        return LocalShingles(own, reference, criteria, self._workspace, self._threads, digester)

    @property
    def _reference_ids(self) -> Any:
        return None if self.hashed.reference is None else self.hashed.reference.ids

    def _identity(self) -> Any:
        """All that the recorded stages depend on; None if an input cannot be recognised again."""
        inputs = [corpus.fingerprint() for corpus in self.corpora]
        if None in inputs:
            return None
        return [__version__, inputs, asdict(self._matching), asdict(self._keep)]

    def _summary(self, **counts: int) -> dict[str, Any]:
        own, reference, shingle = self.hashed.input, self.hashed.reference, self.hashed.shingle
        return {
            "documents": len(own.sizes),
            **counts,
            "blank": int(np.count_nonzero(is_blank(own.fingerprints))),
            "skipped": own.skipped + (0 if reference is None else reference.skipped),
            "method": self._matching.method,
            "shingle": None if shingle is None else str(shingle),
            "threshold": self._matching.threshold,
            "seconds": self.seconds,
        }
