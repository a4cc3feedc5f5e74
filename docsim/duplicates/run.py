"""The setting of one duplicate search: its checked options, its open inputs and its backend."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from docsim.cluster.constraints import Constraints, RuleOptions, Rules
from docsim.core.monitor import warn
from docsim.duplicates.backends import Backend, HashedRows, ResourceOptions
from docsim.duplicates.backends.threads import ThreadBackend
from docsim.duplicates.candidates import is_blank
from docsim.duplicates.contamination import suggest_containment, warn_of_joined_reference
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.methods import matcher_of
from docsim.errors import declared_in
from docsim.execution.context import RunContext, as_index
from docsim.io import Outputs
from docsim.methods import MethodSpec
from docsim.options import RunOptions
from docsim.version import __version__

if TYPE_CHECKING:
    from docsim.duplicates.verify.wmd import WmdRule

_PEAK_BYTES_PER_PAIR = 80


class Run:
    """A context manager. Making one checks the options and finds the inputs; no work starts yet."""

    def __init__(
        self,
        documents: Any,
        spec: MethodSpec,
        options: RunOptions,
        *,
        against: Any = None,
        keep: str = "first",
    ) -> None:
        # TODO: callers that still pass a dict, and `against` apart, should pass RunOptions.
        if isinstance(options, dict):
            options = RunOptions.of(options | {"against": against})
        self.context = context = RunContext(options)
        self.spec, self.keep = spec, KeepRule.parse(keep)
        with ExitStack() as resources:
            resources.enter_context(context)
            self.backend: Backend = context.enter(_backend(spec, self.keep, options))
            index = as_index(options.against, spec, options.threads)
            if index is not None:
                self.spec = spec = replace(spec, default_rules=index.collection.rules)
            self.matcher = matcher_of(spec.method)(spec, index)
            self.wmd: WmdRule | None = None
            if spec.rerank:
                from docsim.duplicates.verify import wmd

                self.wmd = wmd.WmdRule.of(spec, self.matcher.representation)
            self.inputs = context.open_inputs(
                documents,
                index=index,
                columns=self.matcher.columns,
                own_columns=self.keep.columns,
                fields=spec.method.reads_fields,
                rules=Rules.of(declared_in(RuleOptions, options.given())),
            )
            self.backend.require_readable(self.inputs)
            resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.context.__exit__(*error)

    @property
    def seconds(self) -> float:
        return self.context.seconds

    @property
    def max_pairs(self) -> int:
        """How many pairs fit in memory."""
        return self.backend.memory // _PEAK_BYTES_PER_PAIR

    def outputs(
        self,
        *,
        records: Sequence[str | None] = (),
        tables: Sequence[str | None] = (),
        other: Sequence[str | None] = (),
    ) -> Outputs:
        """Check the outputs, before the work. `records` will get the input's own rows."""
        self.backend.require_writable(records)
        return self.context.claim_outputs(records=records, tables=tables, other=other)

    def hash(self) -> HashedRows:
        """The first pass over the documents. It also settles the run's `constraints`."""
        for corpus in self.inputs.corpora:
            if corpus.fingerprint() is not None:
                corpus.shard(0)  # so that a mistyped column does not cost a killed run's work
        self.backend.begin(self._identity())
        hashed = self.matcher.hash(self.inputs, self.backend)
        self.constraints = Constraints.of(self.inputs.rules, hashed.input, hashed.reference)
        if hashed.reference and is_blank(hashed.reference.fingerprints).all():
            warn("`--against` holds no text, so nothing can match it.")
        if hashed.reference and self.spec.method.is_jaccard:
            suggest_containment(hashed.input, hashed.reference)
        if self.inputs.reference and hashed.input.scan:
            warn_of_joined_reference(self.inputs.corpus, self.inputs.reference)
        return hashed

    def summary(self, hashed: HashedRows, **counts: int) -> dict[str, Any]:
        """The run's figures and settings, around some `counts` of its result."""
        own, reference, shingle = hashed.input, hashed.reference, hashed.shingle
        return {
            "documents": len(own.sizes),
            **counts,
            "blank": int(np.count_nonzero(is_blank(own.fingerprints))),
            "skipped": own.skipped + (0 if reference is None else reference.skipped),
            "method": self.spec.method.name,
            "shingle": None if shingle is None else str(shingle),
            **self.spec.rules.summary(),
            "threshold": self.spec.threshold,
            **self.inputs.rules.summary(),
            "seconds": self.seconds,
        }

    def _identity(self) -> Any:
        """All that the recorded stages depend on; None if the run could not be recognised again."""
        inputs, spec = self.inputs.fingerprint(), self.spec
        if inputs is None or not spec.method.scales:
            return None
        hashing = [value for value in vars(spec).values() if isinstance(value, str | int | float)]
        return [
            __version__,
            inputs,
            spec.method.name,
            hashing,
            spec.rules.state(),
            asdict(self.keep),
            self.inputs.rules.fingerprint(),
        ]


def _backend(spec: MethodSpec, keep: KeepRule, options: RunOptions) -> Backend:
    resources, scheduler = declared_in(ResourceOptions, options.given()), options.scheduler
    if scheduler is None:
        return ThreadBackend(keep, **resources)
    from docsim.duplicates.backends.dask.backend import DaskBackend

    return DaskBackend(scheduler, spec, keep, **resources)
