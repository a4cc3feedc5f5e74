"""`Topics`, the result of `docsim.topics`, and how it is made from a corpus's graph."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from docsim.core.arrays import Array, Rows, strings_from_list
from docsim.core.monitor import stage, warn
from docsim.errors import preview
from docsim.execution.row_results import pandas_index_of
from docsim.exploring.algebra import one_hot, take_rows
from docsim.exploring.centres import Centres
from docsim.exploring.communities import by_size, divide, voting_neighbors
from docsim.exploring.corpus import CorpusGraph
from docsim.exploring.graph import NEIGHBORS, NeighborGraph
from docsim.exploring.names import TopicNamer, sample_for_names
from docsim.index.contents import transform_texts
from docsim.io import take
from docsim.io.arrow import number_array
from docsim.neighbors.index import NeighborIndex
from docsim.options import Columns, Data, reading_among
from docsim.results import Result

if TYPE_CHECKING:
    import pandas

COARSER, MAIN, FINER = range(3)
LISTED = 5
"""How many typical and odd texts a `Topic` lists."""

_SAME_TEXT = 0.9999  # the cosine at which a new text is one of the corpus
_TOPICS_PRINTED = 20


class Topic(NamedTuple):
    """One topic, with the texts that show what it holds.

    Attributes:
        topic: its number.
        name: the words and phrases that set it apart.
        size: its number of documents, near-duplicates included.
        parent: the number of the coarser topic that holds it, or None at the coarsest level.
        typical: up to five texts nearest to its centre, without repeats.
        odd: up to five others, farthest from its centre first.
    """

    topic: int
    name: str
    size: int
    parent: int | None
    typical: list[str]
    odd: list[str]


@dataclass(frozen=True, eq=False)
class TopicModel:
    """The topics of a corpus at three levels, by node of its graph."""

    corpus: CorpusGraph
    levels: tuple[Array, ...]  # each node's topic, numbered by the topics' documents
    is_counted: Array  # whether the node has helped to form the topics

    @staticmethod
    def of(corpus: CorpusGraph, n: int | None) -> "TopicModel":
        *levels, is_counted = divide(corpus, n)
        numbered = (by_size(corpus.by_document(level, -1))[corpus.firsts] for level in levels)
        return TopicModel(corpus, tuple(numbered), is_counted)

    @cached_property
    def names(self) -> list[list[str]]:
        """The topics' names at each level."""
        documents, chosen = self.corpus.contents.collection, self.corpus.contents.representation
        assert chosen
        with stage("Naming topics"):
            nodes, weights = sample_for_names(self._counted(FINER), self.corpus.seed)
            texts = take(documents.texts, self.corpus.firsts[nodes])
            namer = TopicNamer(texts, weights, documents.rules, chosen.stop_list.hashes)
            return [namer.names(level[nodes], level.max() + 1) for level in self.levels]

    def count(self, level: int) -> int:
        """Return the number of topics at a level."""
        return int(self.levels[level].max()) + 1

    def centres(self, level: int) -> Centres:
        corpus = self.corpus
        return Centres.of(corpus.points, self._counted(level), self.count(level), corpus.threads)

    def parents(self, level: int) -> Array:
        """Return the coarser topic of each topic at a level."""
        parents = np.zeros(self.count(level), np.int64)
        parents[self.levels[level]] = self.levels[level - 1]
        return parents

    def assign(self, rows: Rows) -> tuple[Array, ...]:
        """Return the topics of new vectors at each level, chosen as those of the nodes were."""
        corpus, known = self.corpus, np.flatnonzero(rows.is_nonzero())
        levels, rows = np.full((len(self.levels), rows.size), -1), take_rows(rows, known)
        if not rows.size:
            return tuple(levels)
        search = NeighborIndex(corpus.points, algorithm="exact", threads=corpus.threads)
        found = search.search(rows, voting_neighbors(corpus.points.size))
        graph = NeighborGraph(found.position, 1 - found.distance)
        is_voter = (graph.similarity > 0) | (graph.position == graph.position[:, :1])
        voters = graph._replace(position=np.where(is_voter, graph.position, -1))
        edges = voters.edges(NEIGHBORS, columns=corpus.points.size)
        centres = self.centres(MAIN)
        main = centres.choose(rows, edges @ one_hot(self.levels[MAIN], len(centres)))
        main = np.where(
            graph.similarity[:, 0] < _SAME_TEXT, main, self.levels[MAIN][found.position[:, 0]]
        )
        # The other levels are those of the nearest node in that topic.
        place = (self.levels[MAIN][found.position] == main[:, None]).argmax(axis=1)
        levels[:, known] = np.array(self.levels)[:, found.position[np.arange(rows.size), place]]
        return tuple(levels)

    def _counted(self, level: int) -> Array:
        return np.where(self.is_counted, self.levels[level], -1)


@dataclass(frozen=True, eq=False, repr=False)
class Topics(Result):
    """The topics of some documents. It is a sequence of `Topic`, and a table of the documents.

    Attributes:
        ids: each document's id.
        summary: the counts and settings of the run.
    """

    ids: pa.Array
    summary: dict[str, Any]
    _model: TopicModel
    _levels: tuple[Array, ...]  # each document's topic at each level
    _texts: pa.Array
    _rows: Rows
    _distinct: Array  # the positions of the documents that are no copies of earlier ones
    _pandas_index: Any = None
    _level: int = MAIN

    @property
    def topic(self) -> Array:
        """Each document's topic, or -1 if it has no known word."""
        return self._levels[self._level]

    @property
    def names(self) -> list[str]:
        """Each topic's name."""
        return self._model.names[self._level]

    @property
    def sizes(self) -> Array:
        """Each topic's number of documents."""
        return np.bincount(self.topic[self.topic >= 0], minlength=len(self))

    @cached_property
    def typicality(self) -> Array:
        """Each document's cosine with the centre of its topic, from 0 to 1. NaN without a topic."""
        rows, found = np.flatnonzero(self.topic >= 0), np.full(len(self.topic), np.nan)
        found[rows] = self._model.centres(self._level).cosines(self._rows, rows, self.topic[rows])
        return found.clip(0).round(6)

    @property
    def coarser(self) -> "Topics | None":
        """The next coarser level of topics, in which topics are merged. None if there is none."""
        return self._at(self._level - 1)

    @property
    def finer(self) -> "Topics | None":
        """The next finer level of topics, in which topics are split. None if there is none."""
        return self._at(self._level + 1)

    def assign(
        self, texts: Data, *, text: Columns | None = None, id: str | None = None
    ) -> "Topics":
        """Put new texts into these topics, which keep their numbers and names.

        The result's table, sizes and examples are of the new texts.

        Args:
            texts: one text, or anything that `topics` takes but an index. Give a file as a `Path`.
            text, id: the columns; by default those named for the corpus, if present.
        """
        new, rows = transform_texts(self._model.corpus.contents, texts, reading_among(locals()))
        levels = self._model.assign(rows)
        summary = counts_of(levels[MAIN]) | {it: self.summary[it] for it in ("topics", "method")}
        index = pandas_index_of(texts, rows.size)
        own = np.sort(
            np.unique(pc.dictionary_encode(new.texts.fill_null("")).indices, return_index=True)[1]
        )
        return Topics(
            new.ids, summary, self._model, levels, new.texts, rows, own, index, self._level
        )

    def to_arrow(self) -> pa.Table:
        """Return a row for each document, in input order: `id, topic, name, typicality`."""
        columns = {
            "id": self.ids,
            "topic": number_array(self.topic, self.topic >= 0),
            "name": take(strings_from_list(self.names), self.topic),
            "typicality": number_array(self.typicality, self.topic >= 0),
        }
        return pa.Table.from_arrays(list(columns.values()), list(columns))

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame, with the input's index if any."""
        frame = super().to_pandas()
        return frame if self._pandas_index is None else frame.set_axis(self._pandas_index)

    def __len__(self) -> int:
        """Return the number of topics."""
        return self._model.count(self._level)

    def __getitem__(self, topic: int) -> Topic:
        if not isinstance(topic, slice) and not 0 <= topic < len(self):
            raise IndexError(f"The topics are 0 to {len(self) - 1}, and -1 is none; got {topic}.")
        return self._described[topic]

    def __iter__(self) -> Iterator[Topic]:
        return iter(self._described)

    def __repr__(self) -> str:
        lines = [f"Topics(documents={len(self.topic)}, topics={len(self)})"]
        shown = list(zip(self.names, self.sizes.tolist(), strict=True))[:_TOPICS_PRINTED]
        width = len(f"{self.sizes.max():,}")
        lines += [
            f"{at:>3}  {size:>{width},}  {preview(name)}" for at, (name, size) in enumerate(shown)
        ]
        if rest := len(self) - len(shown):
            lines.append(f"... and {rest:,} more")
        return "\n".join(lines)

    @cached_property
    def _described(self) -> list[Topic]:
        rows = self._distinct[self.topic[self._distinct] >= 0]
        rows = rows[np.lexsort([-self.typicality[rows], self.topic[rows]])]
        by_topic = np.split(rows, np.searchsorted(self.topic[rows], np.arange(1, len(self))))
        parents = self._model.parents(self._level).tolist() if self._level else [None] * len(self)
        described = []
        for number, (own, size) in enumerate(zip(by_topic, self.sizes.tolist(), strict=True)):
            half = -(-len(own) // 2)
            ends = own[:half][:LISTED], own[half:][::-1][:LISTED]
            typical, odd = (take(self._texts, end).to_pylist() for end in ends)
            described.append(Topic(number, self.names[number], size, parents[number], typical, odd))
        return described

    def _at(self, level: int) -> "Topics | None":
        if not COARSER <= level <= FINER:
            return None
        return replace(
            self, summary=self.summary | {"topics": self._model.count(level)}, _level=level
        )


def counts_of(topic: Array) -> dict[str, int]:
    """Count the documents and those without a topic, and warn of the latter."""
    if blank := int(np.count_nonzero(topic < 0)):
        warn(f"{blank:,} of {len(topic):,} documents have no known word, and so no topic.")
    return {"documents": len(topic), "blank": blank}
