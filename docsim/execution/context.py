"""The run context, through which every command opens its inputs and claims its outputs.

Inputs are found and outputs checked before any work starts. The outputs appear together when the
context ends without an error, and otherwise not at all.
"""

import glob
import os
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from docsim.cluster.constraints import NO_RULES, Rules
from docsim.core.lazy import light_dataclass
from docsim.core.monitor import muted, warn
from docsim.errors import DataError, DocsimError, UsageError
from docsim.io import Corpus, Outputs, Paths, open_companion
from docsim.io.columns.selection import ColumnNames
from docsim.io.destinations import shared_files
from docsim.io.inputs import in_few_words, path_names
from docsim.io.storage.files import is_url
from docsim.options import Reading, RunOptions

if TYPE_CHECKING:
    from docsim.index.contents import Contents

_ONE_REFERENCE_INDEX = (
    "`--against` takes files, or one index. Run once against the index, and again against the "
    "others."
)


class RunContext(ExitStack):
    """The open inputs, claimed outputs and clock of one command. Use it in a `with` block."""

    def __init__(self, options: RunOptions) -> None:
        super().__init__()
        self.options = options
        self._started = time.perf_counter()
        self._corpora: list[Corpus] = []
        self._index_folder: Path | None = None
        self._rules = NO_RULES

    @property
    def seconds(self) -> float:
        """The time since the run began, to the millisecond."""
        return round(time.perf_counter() - self._started, 3)

    def add_input(self, corpus: Corpus, *, is_main: bool = False) -> Corpus:
        """Keep a corpus open until the run ends, and protect its files from the outputs.

        The outputs' records come from the main input, which by default is the first.
        """
        self._corpora.insert(0 if is_main else len(self._corpora), self.enter_context(corpus))
        return corpus

    def add_index(self, index: "Contents") -> None:
        """Protect the folder of an index, if it has one, from the outputs."""
        self._index_folder = index.source.folder if index.source else None

    def open_inputs(
        self,
        documents: Any,
        *,
        index: "Contents | None" = None,
        columns: Sequence[str] = (),
        own_columns: Sequence[str] = (),
        fields: bool = False,
        citations: bool = True,
        rules: Rules = NO_RULES,
        as_before: Mapping[str, bool] | None = None,
    ) -> "Inputs":
        """Open the documents, and the reference that the option `against` names.

        `index` is that reference, if it is an index. `columns` are read from both sides, and
        `own_columns` only from the documents. `fields` and `citations` are as for `Corpus`.
        `as_before` overrules those, for an index that knows how its documents were read.
        """
        against, reading, threads = self.options.against, self.options.reading, self.options.threads
        both = "both tables" if self.options.links else "both an input and `--against`"
        if all(isinstance(side, Paths) and "-" in side.paths for side in (documents, against)):
            raise UsageError(f"Standard input cannot be {both}. Name a file.")
        remembered = index_folder = None
        if index is not None:
            if rules.columns.names and as_before is None:
                raise UsageError(
                    "An index holds no columns for `--key` or `--within`. Give `--against` the "
                    "files that it was built from."
                )
            # Rows are compared by the plain columns that adding them to the index would read.
            remembered, fields, citations = index.collection.named, False, False
            self.add_index(index)
            index_folder = index.source.folder.absolute() if index.source else None
        self._rules = rules
        columns = list(dict.fromkeys([*columns, *rules.columns.names]))
        wanted = list(dict.fromkeys([*columns, *own_columns]))
        how: dict[str, Any] = {"fields": fields, "citations": citations, "threads": threads}
        how |= as_before or {}
        left, right = (0, 1) if self.options.links else (None, None)
        corpus = self.add_input(
            Corpus(documents, reading, columns=wanted, remembered=remembered, side=left, **how)
        )
        reference = origin = None
        if against is not None and index is None:
            reference = open_companion(against, reading, columns=columns, side=right, **how)
            self.add_input(reference)
            for file in shared_files(reference.files, corpus.files)[:1]:
                warn(f"{file.name} is {both}, so its rows match themselves.")
        if fingerprint := corpus.fingerprint():
            origin = Origin(
                paths=absolute_paths(documents),
                reading=reading,
                columns=wanted,
                remembered=remembered,
                fingerprint=fingerprint,
                reference_paths=absolute_paths(against) if reference else [],
                index_folder=index_folder,
                **how,
            )
        return Inputs(corpus, reference, index, origin, rules)

    def claim_outputs(self, **destinations: Any) -> Outputs:
        """Check the paths as `check_outputs` does, and put the files in place when the run ends."""
        return self.enter_context(self.check_outputs(**destinations))

    def check_outputs(
        self,
        *,
        records: Sequence[str | None] = (),
        tables: Sequence[str | None] = (),
        other: Sequence[str | None] = (),
        widened: Sequence[str | None] = (),
        parts_in: str | None = None,
        endless: bool = False,
    ) -> Outputs:
        """Check the output paths, and return their writer, for use in a `with` block.

        `records` will get the main input's own rows, `tables` rows that docsim makes, and `other`
        anything else. A path of None is left out. The rest is as for `Outputs`.
        """
        paths = [*records, *tables]
        if self._index_folder:
            from docsim.index.snapshot import require_outside

            require_outside(self._index_folder, [*paths, *other])
        self._rules.require_outside([*paths, *other])
        return Outputs(
            paths,
            self._corpora,
            format=self.options.format,
            folders=records,
            other=other,
            widened=widened,
            parts_in=parts_in,
            endless=endless,
        )


@dataclass(frozen=True)
class Origin:
    """A run's input files and how they were read, so that its result can read them again.

    It holds only plain values, and so can be pickled.
    """

    paths: Sequence[str]
    reading: Reading
    columns: Sequence[str]
    remembered: ColumnNames | None
    threads: int | None
    fingerprint: dict[str, Any]
    reference_paths: Sequence[str]
    index_folder: Path | None
    command: str = "dedupe"
    fields: bool = False
    citations: bool = False
    labels: bool = False

    @contextmanager
    def rewriting(
        self, path: str | os.PathLike[str], rows: int
    ) -> Iterator[tuple[Outputs, Corpus]]:
        """Claim an output and reopen the input. Raises unless that still has `rows` rows."""
        if self.index_folder:
            from docsim.index.snapshot import require_outside

            require_outside(self.index_folder, [os.fspath(path)])
        format = self.reading.get("format")
        with self.rereading(rows) as corpora, Outputs([path], corpora, format=format) as outputs:
            yield outputs, corpora[0]

    @contextmanager
    def rereading(self, rows: int) -> Iterator[list[Corpus]]:
        """Reopen the inputs, to copy records from the first. Raises unless it has `rows` rows."""
        with self.reopen() as corpora:
            with muted():  # a first pass settles encodings and bad rows, as the run's did
                if sum(map(len, corpora[0].batches())) != rows:
                    raise self._changed()
            yield corpora

    @contextmanager
    def reopen(self) -> Iterator[list[Corpus]]:
        """Open the input and then the references. Raises if the input has changed."""
        with ExitStack() as opened:
            with muted():  # the run has reported all that reading has to say
                corpus = Corpus(
                    Paths(self.paths),
                    self.reading,
                    columns=self.columns,
                    fields=self.fields,
                    citations=self.citations,
                    labels=self.labels,
                    threads=self.threads,
                    remembered=self.remembered,
                )
                corpora = [opened.enter_context(corpus)]
                for name in self.reference_paths:
                    with suppress(DocsimError):  # a reference that is gone needs no protection
                        corpora.append(opened.enter_context(Corpus(Paths([name]), self.reading)))
            if corpus.fingerprint() != self.fingerprint:
                raise self._changed()
            yield corpora

    def _changed(self) -> DataError:
        return DataError(
            f"{in_few_words(self.paths)} has changed since the run, so the result no longer fits "
            f"its rows. Run {self.command} again."
        )


@light_dataclass
class Inputs:
    """A run's open corpus and what `against` names: a reference corpus, an index or nothing."""

    corpus: Corpus
    reference: Corpus | None
    index: "Contents | None"
    origin: Origin | None = None
    """How to read the documents again after the run; None for a pipe or an object."""
    rules: Rules = NO_RULES
    first_number: int | None = None
    """Under `seen`, the number of the first row. The index is then the start of the corpus."""

    @property
    def has_reference(self) -> bool:
        """Whether the rows are matched against others, and not against each other."""
        return self.reference is not None or (self.index is not None and self.first_number is None)

    @property
    def corpora(self) -> list[Corpus]:
        return [self.corpus] if self.reference is None else [self.corpus, self.reference]

    def fingerprint(self) -> list[Any] | None:
        """Return JSON that changes when any input does, or None if one is a pipe or an object."""
        parts = [corpus.fingerprint() for corpus in self.corpora]
        if self.index is not None:
            parts.append(self.index.source.manifest if self.index.source else None)
        return None if None in parts else parts


def absolute_paths(given: Any) -> list[str]:
    """Return the files, folders and globs that `given` names, as absolute paths."""
    return [_absolute(name) for name in path_names(given) or () if name != "-"]


def _absolute(name: str) -> str:
    if is_url(name):
        return name
    name = os.path.expanduser(name)  # noqa: PTH111 (Path would refuse an unknown ~name)
    if Path(name).is_absolute() or os.path.lexists(name):
        return str(Path(name).absolute())
    return str(Path(glob.escape(str(Path.cwd())), name))


def index_named(
    against: Any, threads: int | None, encoder: Any = None, *, refusal: str = _ONE_REFERENCE_INDEX
) -> "Contents | None":
    """Return the index that an option such as `against` is or names, or None for documents.

    An index among other paths raises with the message `refusal`.
    """
    if against is None:
        return None
    from docsim.index.snapshot import is_index

    sources = against.paths if isinstance(against, Paths) else [against]
    is_saved = any(map(is_index, sources))
    # Nobody can hold an Index before its module is loaded, and loading it takes time.
    if not is_saved and "docsim.index.index" not in sys.modules:
        return None
    from docsim.index.index import Index, contents_of

    if is_saved and len(sources) > 1:
        raise UsageError(refusal)
    index = Index.load(sources[0], encoder=encoder, threads=threads) if is_saved else against
    return contents_of(index) if isinstance(index, Index) else None
