"""`docsim.review`: an object that gives questions and takes answers."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from docsim import learned
from docsim.cluster.constraints import Constraints, within_classes
from docsim.cluster.decisions import Decision, names_of_rows, read_decisions
from docsim.cluster.linkage import NO_KEY
from docsim.core.arrays import Array
from docsim.core.grouping import first_copies
from docsim.core.monitor import muted, warn
from docsim.duplicates.methods.learned import LearnedFinder
from docsim.duplicates.pipeline import hash_rows
from docsim.duplicates.review.questions import Question, require_replaceable, write_questions
from docsim.duplicates.review.storage import DecisionFile, DecisionList, verdict_of
from docsim.duplicates.run import Run, Search
from docsim.errors import UsageError
from docsim.io import writes_skipped
from docsim.methods import MethodSpec
from docsim.options import Columns, Data, EncoderSource, FilePath, OnError, RunOptions, Size
from docsim.results import Displayed

_NO_PAIRS = np.empty((0, 2), np.int64)


class Review(Displayed):
    """Questions about one corpus, each chosen from the answers so far. `review` makes one.

    `answer`, `skip`, `undo` and `add` return the review, so a notebook shows the next question.
    """

    def __init__(self, search: Search, store: DecisionFile | DecisionList) -> None:
        run, rows = search.run, search.rows
        self._run, self._store = run, store
        self._sides, self._offset = rows.sides, rows.offset
        self._finder = LearnedFinder(rows, run.executor, run.spec, search.constraints)
        self._scored = self._finder.scored
        self._texts = rows.texts(np.arange(rows.count))
        ids = (side.ids for side in rows.sides)
        self._names = [name for own in ids for name in names_of_rows(own, np.arange(len(own)))]
        self._is_unanswerable = self._unanswerable()
        self._history: list[tuple[int, int] | None] = []  # a skipped pair, or None for an answer
        self._next: list[Question] | None = None  # None until it is chosen
        self._refresh()

    @property
    def question(self) -> Question | None:
        """The next question; None if there is none left."""
        if self._next is None:
            self._next = self.questions(1)
        return self._next[0] if self._next else None

    @property
    def decisions(self) -> list[tuple[str, str, bool | str]]:
        """All answers as `(a, b, duplicate)`, for `dedupe(decisions=...)`. The ids are text."""
        verdicts = map(verdict_of, self._store.decisions)
        return [(a, b, duplicate) for a, b, duplicate in verdicts if duplicate is not None]

    def questions(self, n: int = 10) -> list[Question]:
        """Return the `n` questions that together would teach the most, or all that are left."""
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
            raise UsageError(f"n must be a whole number of at least 1; got {n!r:.60}.")
        scored, constraints = self._scored, self._constraints
        given = (constraints.pairs, constraints.answers) if constraints else (_NO_PAIRS, [])
        pairs, answers = given[0], np.array(given[1], bool)
        skipped = np.array([pair for pair in self._history if pair], np.int64).reshape(-1, 2)
        is_closed = self._is_unanswerable | self._constrained()
        closed = np.column_stack([scored.first[is_closed], scored.second[is_closed]])
        places = learned.next_questions(scored, pairs, answers, np.r_[closed, skipped], int(n))
        probability = learned.adapt(scored, pairs, answers) if len(pairs) else scored.probability
        return [self._question(place, float(probability[place])) for place in places.tolist()]

    def answer(self, duplicate: bool, question: Question | None = None) -> Self:
        """Say whether the rows of a question, by default the next, are one document.

        The answer is saved at once. One that contradicts earlier answers is refused.
        """
        if not isinstance(duplicate, bool | np.bool_):
            raise UsageError(
                f"The answer comes first, and is True or False; got {duplicate!r:.60}."
            )
        a, b = self._asked(question)._names
        self._append([Decision(a, b, bool(duplicate), "this answer")])
        self._history.append(None)
        return self

    def skip(self, question: Question | None = None) -> Self:
        """Pass over a question, by default the next. A later review may ask it again."""
        self._history.append(self._asked(question)._rows)
        self._next = None
        return self

    def undo(self) -> Self:
        """Take back this review's last answer or skip. Repeat it to go further back."""
        if not self._history:
            raise UsageError("There is nothing to undo since this review began, or last added.")
        if self._history[-1] is None:
            self._store.take_back()
        self._history.pop()
        self._refresh()
        return self

    def add(self, answers: Any) -> Self:
        """Take over the answers in a table, such as one from `write` that has been filled in."""
        known = set(map(verdict_of, self._store.decisions))
        given = {verdict_of(it): it for it in read_decisions(answers) if it.duplicate is not None}
        if new := [decision for said, decision in given.items() if said not in known]:
            self._append(new)
            self._history.clear()
        return self

    def write(self, path: str | os.PathLike[str], n: int = 10) -> int:
        """Write the next `n` questions as a table to fill in, and return how many there were."""
        name = os.fspath(path)
        self._store.require_other_file(name)
        with self._run.check_outputs(tables=[name]) as outputs:
            require_replaceable(name, self._store.decisions)
            write_questions(questions := self.questions(n), outputs, name)
        return len(questions)

    def __repr__(self) -> str:
        answers = [duplicate for *_, duplicate in self.decisions]
        counts = f"same={answers.count(True)}, different={answers.count(False)}"
        return f"Review(documents={len(self._sides[-1].sizes)}, {counts})"

    def _asked(self, question: Question | None) -> Question:
        if question is None and (question := self.question) is None:
            raise UsageError("No question is left.")
        if not isinstance(question, Question):
            raise UsageError(f"question must be one from this review; got {question!r:.60}.")
        return question

    def _append(self, new: Sequence[Decision]) -> None:
        self._constraints_of([*self._store.decisions, *new])  # refuses before anything is saved
        self._store.append(new, self._run)
        self._refresh()

    def _refresh(self) -> None:
        self._next = None
        self._constraints = self._constraints_of(self._store.decisions)

    def _constraints_of(self, decisions: Sequence[Decision]) -> Constraints | None:
        rules = replace(self._run.inputs.rules, decisions=decisions)
        with muted():
            return Constraints.of(rules, self._sides)

    def _constrained(self) -> Array:
        """Return a mask of the candidates that keys settle, alone or with the answers."""
        scored, constraints = self._scored, self._constraints
        if constraints is None or not self._run.inputs.rules.columns.key:
            return np.zeros(len(scored.first), bool)
        prints = np.vstack([side.fingerprints for side in self._sides])
        prints, rows = within_classes(prints, constraints.blocks), np.arange(scored.size)
        sets = constraints.join(first_copies(prints, rows), rows)
        one, other = sets.parents[scored.first], sets.parents[scored.second]
        apart = sets.parents[sets.apart]
        codes = np.r_[apart @ [scored.size, 1], apart @ [1, scored.size]]
        have_keys = (sets.keys[one] != NO_KEY) & (sets.keys[other] != NO_KEY)
        settled: Array = (one == other) | have_keys | np.isin(one * scored.size + other, codes)
        return settled

    def _unanswerable(self) -> Array:
        """Return a mask of the candidates with a row that has no id of its own, and warn of it."""
        is_unnamed = np.array([name is None for name in self._names], bool)
        if is_unnamed.any():
            warn(
                f"{is_unnamed.sum():,} of {len(is_unnamed):,} rows have no id of their own, so no "
                "question is about them. Name a column of unique ids with `--id`."
            )
        return np.asarray(is_unnamed[self._scored.first] | is_unnamed[self._scored.second])

    def _question(self, place: int, probability: float) -> Question:
        scored = self._scored
        first, second = int(scored.first[place]), int(scored.second[place])
        ((pro, contra),) = scored.reasons(scored.first[[place]], scored.second[[place]])
        values = self._finder.field_values(np.array([first, second])) if self._offset else {}
        return Question(
            self._sides[0].ids[first].as_py(),
            self._sides[-1].ids[second - self._offset].as_py(),
            probability,
            self._texts[first].as_py(),
            self._texts[second].as_py(),
            tuple(pro),
            tuple(contra),
            (first, second),
            (str(self._names[first]), str(self._names[second])),
            tuple((name, a, b) for name, (a, b) in values.items() if a or b),
        )


@writes_skipped
def review(
    documents: Data,
    *,
    decisions: Data | None = None,
    against: Data | None = None,
    key: str | None = None,
    within: Columns | None = None,
    encoder: EncoderSource | None = None,
    text: Columns | None = None,
    id: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
) -> Review:
    """Find the pairs whose answers would teach `dedupe(method="learned")` or `link` the most.

    Args:
        documents: a list of texts or of rows, an array, a series, a frame, a table or a path.
        decisions: a file that need not exist yet, to which each answer is added. Given a table, a
            list or nothing, the answers stay in memory, as the review's `decisions`.

    The other options are as for `dedupe`.

    >>> asking = review(["The red kite hunts at dawn", "A red kite hunts at dusk", "Herons wait"])
    >>> asking.question.text_b
    'A red kite hunts at dusk'
    >>> asking.answer(False).decisions
    [('0', '1', False)]
    """
    return start_review(documents, RunOptions.of(locals()))


def start_review(
    documents: Any, options: RunOptions, *, table: str | None = None, appends: bool = False
) -> Review:
    """Run `review`. The command line says what it will write, which is checked before the work."""
    source = options.decisions
    store = DecisionFile(source) if isinstance(source, str | os.PathLike) else DecisionList(source)
    spec = MethodSpec.of("dedupe", {"method": "learned", "encoder": options.encoder})
    with Run(documents, spec, replace(options, decisions=store.decisions)) as run:
        if table:
            store.require_other_file(table)
            run.check_outputs(tables=[table])
        if appends:
            store.require_appendable(run)
        return Review(hash_rows(run), store)
