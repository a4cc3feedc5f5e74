"""The state of one duplicate search, before its first pass (`Run`) and after it (`Search`)."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from docsim.cluster.constraints import Constraints, Rules
from docsim.core.arrays import Array
from docsim.core.lazy import light_dataclass
from docsim.core.monitor import warn
from docsim.duplicates.candidates import KeepRule, is_blank
from docsim.duplicates.protocols import Matcher, PairFinder, RowReader
from docsim.duplicates.stores.base import RowStore
from docsim.duplicates.stores.local import LocalReader
from docsim.errors import require_choice
from docsim.execution.context import RunContext, index_named
from docsim.execution.executor import Executor
from docsim.execution.workspace import PairBudget, windows
from docsim.io.columns.fields import IDENTIFIER
from docsim.methods import Method, MethodSpec
from docsim.options import Conflicts, Keep, RunOptions
from docsim.version import __version__

if TYPE_CHECKING:
    from docsim.duplicates.seen.batches import SeenIndex
    from docsim.duplicates.verify.wmd import WmdRule

_LEAST_BYTES_PER_PAIR = 80
MAX_NAMED_INPUTS = 20


class Run(RunContext):
    """The context of a duplicate search: its method, its executor and its open inputs.

    Making one checks the options and finds the inputs, but starts no work. `columns` are further
    ones to read from the input. `row_paths` are the files to which its own rows will be written.
    """

    def __init__(
        self,
        documents: Any,
        spec: MethodSpec,
        options: RunOptions,
        *,
        keep: Keep = "first",
        columns: Sequence[str] = (),
        row_paths: Sequence[str | None] = (),
    ) -> None:
        super().__init__(options)
        if options.conflicts is not None:
            require_choice("conflicts", options.conflicts, get_args(Conflicts))
        self.spec, self.keep, self._writes_rows = spec, KeepRule.parse(keep), any(row_paths)
        local_only = {
            "`--rerank wmd`": spec.rerank is not None,
            "`--seen`": options.seen is not None,
        }
        with ExitStack() as on_error:
            on_error.push(self)
            self.executor = self.enter_context(Executor(options, local_only))
            encoder = spec.encoder if spec.method.dense else None
            index = index_named(options.against, options.threads, encoder)
            self.seen: SeenIndex | None = None
            if options.seen is not None:
                from docsim.duplicates.seen import batches

                output = next(filter(None, row_paths), None)
                self.seen = self.enter_context(batches.SeenIndex(options, spec, output))
                index, self._index_folder = self.seen.contents, self.seen.folder
                columns = [*columns, *self.seen.columns]
            if index is not None and spec.method.kind == "vectors":
                name = spec.method.name
                index = index.variant(method=name, normalize=spec.normalize, **spec.options)
            if index is not None:
                self.spec = spec = replace(spec, default_rules=index.collection.rules)
            self.matcher = matcher_of(spec.method)(spec, index)
            self.wmd: WmdRule | None = None
            if spec.rerank:
                from docsim.duplicates.verify import wmd

                self.wmd = wmd.WmdRule(spec, self.matcher.representation)
            self.inputs = self.open_inputs(
                documents,
                index=index,
                columns=[*self.matcher.columns, *[IDENTIFIER] * (options.conflicts != "ignore")],
                own_columns=[*self.keep.columns, *columns],
                fields=spec.method.reads_fields,
                rules=Rules.of(options),
                as_before=self.seen.reading if self.seen else None,
            )
            self.executor.require_readable(self.inputs)
            self.executor.require_writable(row_paths)
            on_error.pop_all()

    @cached_property
    def pair_budget(self) -> PairBudget:
        executor = self.executor
        expect = None if executor.is_distributed else executor.workspace.expect_in_all
        return PairBudget(executor.memory // _LEAST_BYTES_PER_PAIR, expect)

    def checks_conflicts(self) -> bool:
        """Return whether to check for conflicts, and warn of what an index leaves unchecked."""
        inputs, asked = self.inputs, self.options.conflicts
        shards = [shard for corpus in inputs.corpora for shard in corpus.whole_shards()]
        # A row that holds a test question has leaked it, whatever else the row says.
        finds_leaks = self.spec.method.share_of == "shorter" and self.options.against is not None
        is_default = not finds_leaks and any(shard.selection.is_partial for shard in shards)
        if asked == "ignore" or not (asked or is_default):
            return False
        if inputs.index is None or self.seen:
            return True
        # The text of a citation or a mail is made to be matched as it is.
        has_own_text = any(it.source.knows_content for it in shards)
        can_check = not has_own_text and (self.spec.method.is_jaccard or bool(asked))
        checked = "only the words and numbers of its texts are" if can_check else "nothing is"
        warn(
            f"An index holds texts and no fields, so {checked} checked for conflicts. To compare "
            "whole records, give `--against` the files that it was built from."
        )
        return can_check

    def begin(self) -> RowReader:
        """Start the executor, and return the reader of the inputs that suits it."""
        for corpus in self.inputs.corpora:
            if corpus.fingerprint() is not None:
                corpus.shard(0)  # so that a mistyped column does not cost a killed run's work
        if self.seen:
            self.inputs = self.seen.recall(self.inputs)
            self.matcher.index = self.inputs.index
        self.executor.begin(self._identity())
        if self.executor.cluster is None:
            return LocalReader(self.inputs, self.executor, self.keep, self._writes_rows)
        from docsim.duplicates.stores.remote import RemoteReader

        return RemoteReader(self.inputs, self.executor, self.keep, self.executor.cluster)

    def _identity(self) -> Any:
        """Return all that the saved stages depend on, or None if the run cannot be resumed."""
        inputs, spec = self.inputs.fingerprint(), self.spec
        if inputs is None:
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


def matcher_of(method: Method) -> type[Matcher]:
    """Import the class that the table of methods names for a method."""
    module, _, name = str(method.matcher).partition(":")
    matcher: type[Matcher] = getattr(import_module(f"docsim.duplicates.methods.{module}"), name)
    return matcher


@light_dataclass
class Search:
    """A run whose inputs are hashed: its row store, its pair finder and its constraints."""

    run: Run
    rows: RowStore
    finder: PairFinder
    constraints: Constraints | None

    def summary(self, **counts: Any) -> dict[str, Any]:
        """Return the run's figures and settings, with the `counts` of its result among them."""
        own, spec, shingle = self.rows.input, self.run.spec, self.finder.shingle
        return {
            "documents": len(own.sizes) - self.rows.settled,
            **counts,
            "blank": int(np.count_nonzero(is_blank(own.fingerprints)[self.rows.settled :])),
            "skipped": sum(side.skipped for side in self.rows.sides),
            "method": spec.method.name,
            "shingle": None if shingle is None else str(shingle),
            **spec.rules.summary(),
            "threshold": spec.threshold,
            **self.run.inputs.rules.summary(),
            **({"fields": self.finder.field_weights()} if spec.method.reads_fields else {}),
            "seconds": self.run.seconds,
        }

    def count_by_input(self, duplicate_of: Array) -> list[dict[str, Any]]:
        """Return the summary's `inputs`: what each kept, and for whose rows it lost the others."""
        own, targets = self.rows.input.input_rows, self.rows.sides[0].input_rows
        own_ends, target_ends = (np.cumsum([size for _, size in it]) for it in (own, targets))
        found: dict[int, Counter[str]] = defaultdict(Counter)
        for window in windows(len(duplicate_of)):
            rows = window.start + np.flatnonzero(duplicate_of[window] >= 0)
            codes = np.searchsorted(own_ends, rows, "right") * len(targets)
            codes += np.searchsorted(target_ends, duplicate_of[rows], "right")
            for code, count in np.transpose(np.unique(codes, return_counts=True)).tolist():
                number, other = divmod(code, len(targets))
                found[number][targets[other][0]] += count
        return [
            {
                "file": name,
                "documents": size,
                "kept": size - found[number].total(),
                "removed": found[number].total(),
                "duplicate_of": dict(found[number].most_common(MAX_NAMED_INPUTS)),
            }
            for number, (name, size) in enumerate(own)
        ][-len(self.run.inputs.corpus.inputs) :]  # without a `seen` index
