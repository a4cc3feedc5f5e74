"""Duplicates by the Jaccard similarity of their shingles, proposed by bands of MinHash values."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from docsim.core.lazy import light_dataclass
from docsim.core.monitor import warn
from docsim.duplicates.bands import BandFinder
from docsim.duplicates.protocols import Matcher, RowReader
from docsim.duplicates.stores.base import DigestedTexts, RowBatch
from docsim.duplicates.verify.blocks import CandidateBlock, Criteria, shingle_block
from docsim.lsh.banding import Bands, Digests, required_band_recall, sketch_limit
from docsim.lsh.minhash import JaccardDigester, plan_jaccard_bands
from docsim.methods import MethodSpec
from docsim.text.hashes import Shingle, choose_shingle, parse_shingle

if TYPE_CHECKING:
    from docsim.index.collection import Collection

# A job's peak memory for each byte of its text, with some room to spare.
_BLOCK_GROWTH = {"word": 6, "char": 20}


class MinHashMatcher(Matcher):
    """The `Matcher` of `jaccard`."""

    def __post_init__(self) -> None:
        self._shingle = parse_shingle(self.spec.shingle)

    @staticmethod
    def bands(spec: MethodSpec) -> Bands:
        return plan_jaccard_bands(spec.threshold, spec.recall)

    def prepare(self, reader: RowReader) -> BandFinder:
        """Hash the inputs. The shingle `auto` is chosen from the reference, or else the input."""
        spec, inputs, indexed = self.spec, reader.inputs, None
        if inputs.index is None:
            choose = partial(choose_shingle, rules=spec.rules)
            shingle = self._shingle or reader.executor.apply_to_texts(choose, inputs.corpora[-1])
            digester = JaccardDigester(shingle, self.bands(spec), spec.seed, spec.rules)
        else:
            collection = self._with_fitting_digests(inputs.index.collection)
            digester = collection.digester
            indexed = DigestedTexts(collection.texts, collection.digests, collection.ids)
        hasher = ShingleHasher(digester, _criteria(spec))
        rows, keys = reader.hash(hasher, indexed)
        if self._shingle is None and inputs.index is None and len(inputs.corpora[-1].inputs) > 1:
            from docsim.duplicates.safety.mixed_lengths import warn_of_mixed_lengths

            warn_of_mixed_lengths(inputs, hasher.shingle, spec.rules, reader.executor)
        return BandFinder(rows, keys, hasher)

    def tightened(self, block: CandidateBlock, spec: MethodSpec) -> CandidateBlock:
        threshold, limit = _criteria(spec)
        return block._replace(threshold=threshold, sketch_limit=limit)

    def _with_fitting_digests(self, collection: "Collection") -> "Collection":
        """Return an index's documents, hashed again if their digests do not serve this run."""
        spec, stored = self.spec, collection.digester
        wanted = replace(
            stored, shingle=self._shingle or stored.shingle, seed=spec.seed, rules=spec.rules
        )
        if stored.bands.probability(spec.threshold) < required_band_recall(spec.recall):
            wanted = replace(wanted, bands=self.bands(spec))
        if wanted == stored:
            return collection
        warn(
            f"The index holds hashes for {stored.shingle} with seed {stored.seed} under the "
            f"{stored.rules.normalize} text rules, and for thresholds from 0.7 at the default "
            "recall. For these options it is hashed again."
        )
        return collection.with_digester(wanted)


@light_dataclass
class ShingleHasher:
    """The `Hasher` of MinHash bands and b-bit sketches. Its blocks hold shingle sets."""

    digester: JaccardDigester
    criteria: Criteria

    @property
    def shingle(self) -> Shingle:
        return self.digester.shingle

    @property
    def bands(self) -> int:
        return self.digester.bands.bands

    @property
    def growth(self) -> int:
        return _BLOCK_GROWTH[self.shingle.unit]

    def digest(self, batch: RowBatch) -> Digests:
        return self.digester.digest(batch.texts)

    def block(self, batch: RowBatch, threads: int) -> CandidateBlock:
        return shingle_block(batch.texts, self.digester, self.criteria, threads)


def _criteria(spec: MethodSpec) -> Criteria:
    return Criteria(spec.threshold, sketch_limit(spec.threshold, spec.recall))
