"""Duplicates by the Jaccard similarity of their shingles, proposed by bands of MinHash values."""

from dataclasses import dataclass
from functools import partial

from docsim.duplicates.evidence import Criteria, Evidence, shingle_evidence
from docsim.duplicates.inputs import Inputs
from docsim.duplicates.jobs import JOB_BYTES, Job
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.local import Local
from docsim.duplicates.options import Matching
from docsim.duplicates.references import store_index
from docsim.duplicates.store import store_corpus
from docsim.duplicates.workspace import Workspace
from docsim.lsh.digests import JaccardDigester, plan_jaccard_bands, sketch_limit
from docsim.text.shingles import Shingle, choose_shingle

# A job's peak memory for each byte of its text, with some room to spare.
_JOB_GROWTH = {"word": 6, "char": 20}


@dataclass
class LocalShingles(Local):
    """Documents compared by their shingles, which are made again for each job."""

    digester: JaccardDigester

    @property
    def shingle(self) -> Shingle:
        return self.digester.shingle

    def evidence(self, job: Job) -> Evidence:
        self.workspace.expect(
            job.weight * _JOB_GROWTH[self.shingle.unit],
            f"to verify {len(job.documents):,} documents that resemble each other",
        )
        # One large group would otherwise leave the other cores idle.
        threads = self.threads if job.weight > 2 * JOB_BYTES else 1
        return shingle_evidence(self.texts(job.documents), self.digester, self.criteria, threads)


def hash_shingles(
    inputs: Inputs,
    shingle: Shingle | None,
    matching: Matching,
    keep: KeepRule,
    workspace: Workspace,
    threads: int,
) -> LocalShingles:
    """Read and hash. Unless a `shingle` is named, the reference chooses it, or else the input."""
    if inputs.index is None:
        sample = (batch.texts for batch in inputs.corpora[-1].batches())
        digester, reference = jaccard_digester(shingle or choose_shingle(sample), matching), None
    else:
        digester, reference = store_index(inputs.index, shingle, matching)
    store = partial(store_corpus, digester=digester, workspace=workspace, threads=threads)
    if inputs.reference:
        reference = store("reference", inputs.reference, keep=KeepRule())
    own = store("input", inputs.corpus, keep=keep)
    return LocalShingles(own, reference, jaccard_criteria(matching), workspace, threads, digester)


def jaccard_digester(shingle: Shingle, matching: Matching) -> JaccardDigester:
    bands = plan_jaccard_bands(matching.threshold, matching.recall)
    return JaccardDigester(shingle, bands, matching.seed)


def jaccard_criteria(matching: Matching) -> Criteria:
    return Criteria(matching.threshold, sketch_limit(matching.threshold, matching.recall))
