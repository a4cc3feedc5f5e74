"""What a run reads: its documents, and perhaps the reference of `against`."""

import glob
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from docsim.cluster.constraints import NO_RULES, Rules
from docsim.core.arrays import Array
from docsim.core.monitor import muted, warn
from docsim.errors import DataError, DocsimError, UsageError
from docsim.index.snapshot import is_index, require_outside
from docsim.io import Corpus, Outputs, Paths, ReadOptions, open_companion
from docsim.io.columns.selection import ColumnNames
from docsim.io.inputs import in_few_words, path_names
from docsim.io.storage.files import is_url
from docsim.io.writers.places import shared_files
from docsim.methods import MethodSpec

if TYPE_CHECKING:
    from docsim.index.contents import Contents


@dataclass(frozen=True)
class Origin:
    """The input files of a run and how they were read, as plain values that can be pickled."""

    paths: Sequence[str]
    reading: ReadOptions
    columns: Sequence[str]
    remembered: ColumnNames | None
    threads: int | None
    fingerprint: dict[str, Any]
    reference_paths: Sequence[str]
    index_folder: Path | None
    command: str = "dedupe"
    fields: bool = False
    citations: bool = False

    def write(self, path: str | os.PathLike[str], keep: Array) -> None:
        """Read the files again, and write their rows where `keep` is set."""
        with self.rewriting(path, len(keep)) as (outputs, corpus):
            outputs.write_kept(path, corpus, keep)

    @contextmanager
    def rewriting(
        self, path: str | os.PathLike[str], rows: int
    ) -> Iterator[tuple[Outputs, Corpus]]:
        """A checked output, and the input, which must still have so many rows."""
        if self.index_folder:
            require_outside(self.index_folder, [os.fspath(path)])
        format = self.reading.get("format")
        with self.reopen() as corpora, Outputs([path], corpora, format=format) as outputs:
            with muted():  # a first pass settles encodings and bad rows, as the run's did
                if sum(map(len, corpora[0].batches())) != rows:
                    raise self._changed()
            yield outputs, corpora[0]

    @contextmanager
    def reopen(self) -> Iterator[list[Corpus]]:
        """The input, if it has not changed, and then the references."""
        with ExitStack() as opened:
            with muted():  # the run has reported all that reading has to say
                corpora = [opened.enter_context(self._corpus())]
                for name in self.reference_paths:
                    with suppress(DocsimError):  # a reference that is gone needs no protection
                        corpora.append(opened.enter_context(Corpus(Paths([name]), self.reading)))
            if corpora[0].fingerprint() != self.fingerprint:
                raise self._changed()
            yield corpora

    def _corpus(self) -> Corpus:
        return Corpus(
            Paths(self.paths),
            self.reading,
            columns=self.columns,
            fields=self.fields,
            citations=self.citations,
            threads=self.threads,
            remembered=self.remembered,
        )

    def _changed(self) -> DataError:
        return DataError(
            f"{in_few_words(self.paths)} has changed since the run, so the result no longer fits "
            f"its rows. Run {self.command} again."
        )


@dataclass(frozen=True)
class Inputs:
    """The reference, if there is one, is either other documents or an index."""

    corpus: Corpus
    reference: Corpus | None
    index: "Contents | None"
    origin: Origin | None = None
    """How to read the documents again after the run; None for a pipe or an object."""
    rules: Rules = NO_RULES

    @property
    def corpora(self) -> list[Corpus]:
        return [self.corpus] if self.reference is None else [self.corpus, self.reference]

    def fingerprint(self) -> list[Any] | None:
        """What changes when any of them does, as JSON; None if one is a pipe or an object."""
        parts = [corpus.fingerprint() for corpus in self.corpora]
        if self.index is not None:
            parts.append(self.index.source.manifest if self.index.source else None)
        return None if None in parts else parts


@contextmanager
def open_inputs(
    documents: Any,
    reading: ReadOptions,
    *,
    against: Any = None,
    index: "Contents | None" = None,
    columns: Sequence[str] = (),
    own_columns: Sequence[str] = (),
    fields: bool = False,
    citations: bool = True,
    rules: Rules = NO_RULES,
    threads: int | None,
) -> Iterator[Inputs]:
    """`index` is what `against` names, if anything. A reference needs no `own_columns`."""
    if all(isinstance(side, Paths) and "-" in side.paths for side in (documents, against)):
        raise UsageError("Standard input cannot be both an input and `--against`. Name a file.")
    if index is not None and rules.columns.names:
        raise UsageError(
            "An index holds no columns for `--key` or `--within`. Give `--against` the files that "
            "it was built from."
        )
    columns = list(dict.fromkeys([*columns, *rules.columns.names]))
    # Rows are compared by the columns that adding them to the index would read.
    remembered = None if index is None else index.collection.named
    if index is not None:  # which holds the texts of plain columns
        fields = citations = False
    wanted = [*columns, *own_columns]
    with ExitStack() as opened:
        corpus = Corpus(
            documents,
            reading,
            columns=wanted,
            fields=fields,
            citations=citations,
            threads=threads,
            remembered=remembered,
        )
        opened.enter_context(corpus)
        reference = None
        if against is not None and index is None:
            reference = open_companion(
                against,
                reading,
                columns=columns,
                fields=fields,
                citations=citations,
                threads=threads,
            )
            opened.enter_context(reference)
            for file in shared_files(reference.files, corpus.files)[:1]:
                warn(f"{file.name} is both an input and `--against`, so its rows match themselves.")
        origin = None
        if fingerprint := corpus.fingerprint():
            origin = Origin(
                absolute_paths(documents),
                reading,
                wanted,
                remembered,
                threads,
                fingerprint,
                absolute_paths(against) if reference else [],
                index.source.folder.absolute() if index is not None and index.source else None,
                fields=fields,
                citations=citations,
            )
        yield Inputs(corpus, reference, index, origin, rules)


def absolute_paths(given: Any) -> list[str]:
    """The files, folders and globs that `given` names, spelled to hold in any working folder."""
    return [_absolute(name) for name in path_names(given) or () if name != "-"]


def _absolute(name: str) -> str:
    if is_url(name):
        return name
    name = os.path.expanduser(name)  # noqa: PTH111 (Path would refuse an unknown ~name)
    if Path(name).is_absolute() or os.path.lexists(name):
        return str(Path(name).absolute())
    return str(Path(glob.escape(str(Path.cwd())), name))


def as_index(against: Any, spec: MethodSpec, threads: int | None) -> "Contents | None":
    """The index that `against` is or names, if any, with the vectors that the method needs."""
    index = index_named(against, threads, spec.encoder)
    if index is None or spec.method.kind != "vectors":
        return index
    return index.variant(method=spec.method.name, normalize=spec.normalize, **spec.options)


def index_named(against: Any, threads: int | None, encoder: Any = None) -> "Contents | None":
    """The index that `against` is or names, if any."""
    sources = against.paths if isinstance(against, Paths) else [against]
    is_saved = any(map(is_index, sources))
    # Nobody can hold an Index before its module is loaded, and loading it takes time.
    if not is_saved and "docsim.index.index" not in sys.modules:
        return None
    from docsim.index.index import Index, contents_of

    if is_saved and len(sources) > 1:
        raise UsageError(
            "`--against` takes files, or one index. Run once against the index, and again against "
            "the others."
        )
    index = Index.load(sources[0], encoder=encoder, threads=threads) if is_saved else against
    return contents_of(index) if isinstance(index, Index) else None
