"""What is explored: documents, whose vectors are yet to be made, or an index that has them."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import pyarrow as pa

from docsim.errors import UsageError, option_named
from docsim.execution.context import RunContext, index_named
from docsim.exploring.corpus import CorpusGraph
from docsim.index.contents import Contents
from docsim.index.index import Index, contents_of
from docsim.index.reading import open_corpus
from docsim.io import Corpus
from docsim.io.arrow import join_arrays, plain_array
from docsim.io.inputs import in_few_words, path_names
from docsim.io.outputs import read_table
from docsim.methods import MethodSpec, default_method
from docsim.options import RunOptions


@dataclass(frozen=True, eq=False)
class CorpusSource:
    """The open input of a run. Either `corpus` or `index` is set."""

    documents: Any  # as the user gave them
    options: RunOptions
    spec: MethodSpec
    corpus: Corpus | None
    index: Contents | None

    @staticmethod
    def open(documents: Any, context: RunContext, *, is_alone: bool = True) -> "CorpusSource":
        """Check the options and open the input, without reading it yet.

        An index refuses the options of reading if it `is_alone`, so that they apply to nothing.
        """
        options = context.options
        refusal = "The input is files, or one index. Add the others to the index first."
        index = index_named(documents, options.threads, options.encoder, refusal=refusal)
        if index is None:
            spec, threads = MethodSpec.of("explore", vars(options)), options.threads
            corpus = open_corpus(
                documents, options.reading, spec.embedding_column, threads, labels=False
            )
            return CorpusSource(documents, options, spec, context.add_input(corpus), None)
        for name in options.reading.keys() - {"format"} if is_alone else ():
            raise UsageError(f"{option_named(name)} does not apply to an index. Leave it out.")
        context.add_index(index)
        own = index.method.name if "explore" in index.method.commands else default_method("explore")
        spec = MethodSpec.of("explore", vars(options) | {"method": options.method or own})
        return CorpusSource(documents, options, spec, None, index)

    @property
    def title(self) -> str:
        """The input's name without its folders, which a page that is shared should not reveal."""
        names = [
            PurePath(it.partition("?")[0]).name or it for it in path_names(self.documents) or ()
        ]
        return in_few_words([it for it in names if it != "-"] or ["the given texts"])

    @property
    def embedding_column(self) -> str | None:
        """The column that gives the documents their vectors, if any."""
        own = self.index.embedding_column if self.index and self.spec.method.dense else None
        return self.spec.embedding_column or (own if self.spec.encoder is None else None)

    def graph(self) -> CorpusGraph:
        """Build the graph of `contents`."""
        return CorpusGraph.of(self.contents(), self.spec.seed)

    def contents(self) -> Contents:
        """Read the documents and make their vectors, or adapt the index to the options."""
        spec = self.spec
        settings: dict[str, Any] = {
            "method": spec.method.name,
            "normalize": spec.normalize,
            **spec.options,
        }
        if self.index is not None:
            return self.index.variant(**settings)
        corpus: Any = self.corpus
        return contents_of(Index.build(corpus, threads=self.options.threads, **settings))

    def table(self) -> pa.Table:
        """Return all columns of the input, or those that the index stores."""
        if self.corpus:
            table = read_table(self.corpus)
            plain = [_plain(it) if pa.types.is_nested(it.type) else it for it in table.columns]
            return pa.Table.from_arrays(plain, table.column_names)
        assert self.index
        return pa.table(self.index.collection.all_columns)

    def other_columns(self, table: pa.Table) -> dict[str, pa.Array]:
        """Return the columns of `table` but for the id, a sole text column and the vectors.

        A column of objects gives one for each of their fields, such as `meta.source`.
        """
        shown = {"id", "text"}
        if self.corpus:
            texts = self.corpus.shard(0).selection.texts
            shown = {self.corpus.id_column or "", ".".join(texts[0]) if len(texts) == 1 else ""}
        while any(map(pa.types.is_struct, table.schema.types)):
            table = table.flatten()
        return {
            name: _plain(column)
            for name, column in zip(table.column_names, table.columns, strict=True)
            if name not in (*shown, self.spec.embedding_column)
        }


def _plain(column: pa.ChunkedArray) -> pa.Array:
    """Join a column's chunks and decode its views, which pandas cannot take within a list."""
    return join_arrays([plain_array(chunk) for chunk in column.chunks])
