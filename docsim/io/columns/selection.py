"""Choosing the text, id and label columns: by the user's names, or else from a sample."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from docsim.core.lazy import light_dataclass
from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.io.columns import conversations
from docsim.io.columns.bookkeeping import (
    column_of,
    content_columns,
    evidence_fields,
    is_category,
    names_a_document,
    names_a_record,
    record_fields,
    variety,
)
from docsim.io.columns.fields import (
    ID_NAMES,
    LABEL_NAMES,
    TEXT_NAMES,
    Field,
    OptionalColumn,
    Sample,
    Selector,
    StoredColumn,
    alternatives,
    are_keywords,
    are_times,
    citation_fields,
    exported_citation,
    field_name,
    has_letters,
    is_prose,
    items_of,
    listed,
    listed_fields,
    plain_name,
    split_selectors,
    strings_in,
    synonym,
)
from docsim.io.options import Settings

# A column with one of these names is the document, even if a list beside it holds more text.
_BODY_NAMES = ("content", "contents", "body", "document", "doc", "message", "article", "post")
_MIN_FILLED_SHARE = 0.2  # of a text column's values, relative to the fullest candidate


class ColumnNames(NamedTuple):
    """The columns that a user named, which an index remembers for later inputs.

    A role is empty if its column was left to be guessed.
    """

    text: tuple[str, ...] = ()
    id: str | None = None
    label: str | None = None

    @staticmethod
    def of(settings: Settings) -> "ColumnNames":
        return ColumnNames(settings.text, settings.id, settings.label)

    def in_role(self, role: str) -> tuple[str, ...]:
        """Return the names for the role `text`, `id` or `label`. Only `text` can have several."""
        name = getattr(self, role)
        return self.text if role == "text" else (name,) if name else ()


@light_dataclass
class Request:
    """What a caller wants to read besides the text and the id."""

    columns: tuple[str, ...]
    labels: bool
    fields: bool = False
    """Whether to compose the text from all of a record's fields, and also return each of them."""
    citations: bool = False
    """Whether records are read to be matched with each other. The text of a table of citations is
    then that of an RIS record, and a record without one text column is its own text."""
    side: int | None = None
    """0 for the left of two tables to link, and 1 for the right. A name `a|b` is then `a` on the
    left and `b` on the right, and a table may lack some of the named text columns."""


@light_dataclass
class Selection:
    """The fields to read from one input, and how to compose its text from them."""

    texts: tuple[Field, ...]
    id: Field | None
    label: Field | None
    columns: Mapping[str, Field]
    unseen: tuple[Field, ...] = ()
    """The usual id and label fields that the sample lacks, to notice if a later record has one."""
    stand_ins: frozenset[str] = frozenset()
    """The roles in which a guessed column replaces the one that an index remembers."""
    whole: bool = False
    """Whether a list or an object in `texts` is read for all its content, as a conversation is."""
    encoded: frozenset[Field] = frozenset()
    """The fields of `texts` that hold a conversation serialised as a string."""
    field_names: tuple[str, ...] = ()
    """The name of each of `texts`, if `Request.fields` is set and there are several."""
    media: tuple[Field, ...] = ()
    """The fields with the images, sounds or videos that a conversation is about."""
    unsampled: frozenset[Field] = frozenset()
    """The fields of `texts` that the sample lacks, and only later records may have."""
    citation: tuple[str, ...] = ()
    """The usual name of each of `texts`, if they are composed into a citation's text."""
    lacking: tuple[str, ...] = ()
    """The requested optional columns that this input does not have."""
    is_partial: bool = False
    """Whether docsim composed the text, or took a column that may be only part of the record."""
    is_conversation: bool = False
    holds_citations: bool = False

    @property
    def sampled_texts(self) -> list[Field]:
        """The fields of `texts` that the sample has."""
        return [field for field in self.texts if field not in self.unsampled]

    @property
    def others(self) -> list[Field]:
        """The selected fields that are not text, and so keep their type."""
        fields = (self.id, self.label, *self.columns.values(), *self.media)
        return list(dict.fromkeys(field for field in fields if field is not None))


def select_columns(
    place: str,
    sample: Sample,
    settings: Settings,
    request: Request,
    remembered: ColumnNames,
    *,
    fixed: bool,
) -> Selection:
    """Choose the fields of the input called `place`, or raise and name the flag that would decide.

    A column that `settings` does not name is the `remembered` one if the input has it, and is
    guessed otherwise. Unless the columns are `fixed`, later records may have fields that the sample
    lacks.
    """
    present = [".".join(field) for field in sample]
    usable: dict[str, Any] = {}
    lacking = {}
    for role, value in remembered._asdict().items():
        if value and not getattr(settings, role):
            if absent := absent_from(present, remembered.in_role(role)):
                lacking[role] = absent[0]
            else:
                usable[role] = value
    selection = _select(place, sample, replace(settings, **usable), request, fixed=fixed)
    found = {"text": selection.sampled_texts[0], "id": selection.id, "label": selection.label}
    for role, name in lacking.items():
        if (field := found[role]) and len(sample) > 1:
            warn(
                f"{place} lacks the column {name!r} that the index was built from, so the {role} "
                f"is taken from {field_name(field)!r}. If wrong, set `--{role}`."
            )
    return replace(selection, stand_ins=frozenset(role for role in lacking if found[role]))


def _select(
    place: str, sample: Sample, settings: Settings, request: Request, *, fixed: bool
) -> Selection:
    """Choose the id, the label and the requested columns, and then the text.

    The text is the first of these that applies: the named columns, a conversation, a record's
    fields, a citation, or one guessed column.
    """
    finder = _ColumnFinder(place, sample, request.side)
    id = finder.named(settings.id, "`--id`") if settings.id else finder.id()
    unfound = [] if id else list(ID_NAMES)
    label = None
    if request.labels:
        label = finder.named(settings.label, "`--label`") if settings.label else finder.label()
        unfound += () if label else LABEL_NAMES
    columns = {name: field for name in request.columns if (field := finder.requested(name))}
    seen = {field[0] for field in sample}
    unseen = tuple((name,) for name in unfound if name not in seen)
    lacking = tuple(name for name in request.columns if name not in columns)
    selection = Selection((), id, label, columns, unseen, lacking=lacking)

    if settings.text:
        own = tuple(filter(finder.is_own, settings.text)) or settings.text
        texts = tuple(map(finder.named_text, own))
        names = own if request.fields and len(settings.text) > 1 else ()
        texts = texts if names else tuple(dict.fromkeys(texts))  # `a|b` and `a|c` may both be `a`
        whole = any(map(finder.needs_whole, texts))
        return replace(selection, texts=texts, whole=whole, field_names=names)
    # A named label is never part of the text, even if labels are not read, as in rows to classify.
    used = (field for name, field in columns.items() if not isinstance(name, StoredColumn))
    taken = {id, label, *used, *finder.matching(settings.label or "")}
    has_text = bool(finder.called(["text"]))
    if not has_text and (found := conversations.choose_fields(place, sample, taken)):
        content = found if fixed else conversations.with_late_fields(found, sample, taken)
        return replace(
            selection,
            texts=tuple(content),
            whole=True,
            is_partial=True,
            is_conversation=True,
            encoded=frozenset(f for f in found if conversations.holds_encoded_turns(sample[f])),
            media=tuple(conversations.media_fields(sample)),
            unsampled=frozenset(content) - frozenset(found),
        )
    composed = replace(selection, whole=True, is_partial=True)
    if request.fields and not has_text and (record := finder.record({id, label}, taken)):
        texts, names, are_citations = (
            tuple(record.values()),
            tuple(record),
            exported_citation(sample),
        )
        return replace(
            composed, texts=texts, field_names=names, holds_citations=bool(are_citations)
        )
    if request.citations and (citation := finder.citation(taken)):
        texts, names = tuple(citation.values()), tuple(citation)
        return replace(composed, texts=texts, citation=names, holds_citations=True)
    text = finder.text(taken, may_join=request.citations)
    if text is None:
        return replace(composed, texts=finder.whole_record(taken))
    is_partial = not names_a_document(text) and (not fixed or bool(finder.beside(text, taken)))
    return replace(selection, texts=(text,), whole=finder.needs_whole(text), is_partial=is_partial)


def absent_from(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the user's `names` that match none of an input's `columns`."""
    present = set(map(plain_name, columns))

    def meanings(name: str) -> list[str]:
        choices = alternatives(name)
        return [*choices, *(split_selectors(choice)[0] for choice in choices)]

    return [name for name in names if present.isdisjoint(map(plain_name, meanings(name)))]


class _ColumnFinder:
    """Finds the columns of one input by name or from their values, and announces each guess."""

    def __init__(self, place: str, sample: Sample, side: int | None) -> None:
        self._place = place
        self._side = side
        self._sample = sample
        self._names = {field: ".".join(field) for field in sample}

    def called(self, names: Sequence[str]) -> list[Field]:
        """Return the columns whose `plain_name` is one of `names`."""
        return [field for field, name in self._names.items() if plain_name(name) in names]

    def is_own(self, name: str) -> bool:
        """Whether a named text column is meant for this input, and not just for the other table."""
        if self._side is None or "|" in name:
            return bool(self._on_this_side(name))
        return not absent_from(list(self._names.values()), [name])

    def _on_this_side(self, name: str) -> str:
        """Return this table's half of a name `a|b`, if two tables are linked."""
        is_pair = name.count("|") == 1 and name not in self._names.values()
        return name.split("|")[self._side] if is_pair and self._side is not None else name

    def matching(self, name: str) -> list[Field]:
        """Return the columns that a user's name could mean. An exact match wins."""
        for choice in alternatives(self._on_this_side(name)):
            if exact := [field for field, spelled in self._names.items() if spelled == choice]:
                return [min(exact, key=len)]
            if matches := self.called([plain_name(choice)]):
                return matches
        return []

    def requested(self, name: str) -> Field | None:
        """Return a requested column, or `None` if it is an `OptionalColumn` and is missing."""
        is_there = self.matching(name) or synonym(name, self._sample)
        return self.named(name, None) if is_there or not isinstance(name, OptionalColumn) else None

    def named(self, name: str, flag: str | None) -> Field:
        """Return the one column that a user's name means, or raise."""
        name = self._on_this_side(name) or name
        matches = self.matching(name)
        if not matches and (field := synonym(name, self._sample)):
            return field
        if len(matches) == 1:
            return matches[0]
        remedy = f"Name one of them with {flag}" if flag else "Name one of them"
        if flag == "`--text`" and not matches and all(map(self.matching, name.split(","))):
            remedy = "To join columns, name each on its own with `--text`"
        elif not matches and "|" not in name:
            remedy += f"; if inputs differ, give both, as in {name + '|OTHER'!r}"
        problem = f"{'more than one' if matches else 'no'} column {name!r}"
        raise self._usage_error(problem, remedy + ".")

    def named_text(self, name: str) -> Field:
        """Return a named text field, which may pick from lists: `messages[user].content`."""
        for choice in alternatives(self._on_this_side(name)):
            bare, selectors = split_selectors(choice)
            if self.matching(choice) if "|" not in choice else choice in self._names.values():
                break
            if selectors and "|" not in choice and len(matches := self.matching(bare)) == 1:
                steps = list(matches[0])
                for depth, selector in reversed(selectors):
                    self._check_selector(matches[0][:depth], selector)
                    steps.insert(depth, selector)
                return tuple(steps)
        return self.named(name, "`--text`")

    def _check_selector(self, field: Field, selector: Selector) -> None:
        """Raise if a selector has no list to pick from, and warn if no turn has its role."""
        name, values = ".".join(field), self._sample.get(field)
        if values is None or (strings_in(list(values)) and not self._holds_lists(field)):
            cause = f"no lists in {name!r} for {str(selector)!r} to pick from"
            raise self._usage_error(cause, "Leave the brackets out of `--text`.")
        items = [turn for value in values for turn in conversations.turns_in(value)]
        turns = [turn for turn in items if isinstance(turn, Mapping)]
        roles = strings_in([turn.get(key) for turn in turns for key in conversations.ROLE_KEYS])
        wanted = conversations.same_roles(selector.role)
        if turns and selector.position is None and all(it.casefold() not in wanted for it in roles):
            warn(
                f"{self._place}: the first rows of {name!r} have no turn by {selector.role!r}, and "
                f"count as blank. Their roles are {listed(sorted(set(roles))) or 'not named'}."
            )

    def needs_whole(self, field: Field) -> bool:
        """Whether a field is picked from a list, or is itself turns, parts or a list of texts."""
        if any(isinstance(step, Selector) for step in field):
            return True
        values = self._sample[field]
        if any(isinstance(value, str) for value in values):
            return False
        if not self._is_in_list(field):
            return conversations.holds_turns(values) or is_prose(strings_in(list(values)))
        return field[-1] == "content" and (*field, "text") in self._sample

    def id(self) -> Field | None:
        """Guess the id column. An id may be wrapped in an object, as MongoDB's `_id.$oid` is."""
        outermost = {field: name.partition(".")[0] for field, name in self._names.items()}
        wrapped = [field for field, name in outermost.items() if plain_name(name) in ID_NAMES]
        matches = self._preferred(ID_NAMES) or wrapped
        found = listed_fields(matches)
        if len(matches) > 1:
            warn(
                f"{self._place} has several columns that could be the id: {found}, so rows are "
                "numbered from 0 instead. Choose with `--id`."
            )
        elif matches and are_keywords(self._sample[matches[0]]):
            warn(
                f"{self._place}: column {found} holds keywords or other words rather than ids, so "
                "rows are numbered from 0 instead. `--id` names the column of ids."
            )
            return None
        return matches[0] if len(matches) == 1 else None

    def label(self) -> Field | None:
        matches = self._preferred(LABEL_NAMES)
        if len(matches) > 1:
            cause = f"several columns that could be the label: {listed_fields(matches)}"
            raise self._usage_error(cause, "Choose with `--label`.")
        return matches[0] if matches else None

    def record(self, roles: set[Field | None], taken: set[Field | None]) -> dict[str, Field]:
        """Return a citation's fields, or else all that a model may weigh; empty for one text.

        It is also empty for rows of numbers and categories, which are not safe to compare.
        """
        fields, least = citation_fields(self._sample, roles), 2
        if not (fields and exported_citation(self._sample)):
            found = evidence_fields(self._sample, taken, with_categories=self._side is not None)
            texts = self._likeliest(self._plausible_texts(taken))
            is_document = len(texts) == 1 and names_a_document(texts[0])
            is_named = any(map(names_a_record, found))
            if fields or is_named or (not is_document and record_fields(self._sample, taken)):
                others = (field for field in found if field not in fields.values())
                fields |= {plain_name(self._names[field]): field for field in others}
            # One field will do where the whole record, labels and all, would else be the text.
            if len(texts) != 1 and not any(is_category(self._sample[it]) for it in found):
                least = 1
        if len(fields) < least:
            return {}
        warn(
            f"{self._place}: comparing the fields {listed_fields(fields.values())}. "
            "If wrong, name each with `--text`."
        )
        return fields

    def citation(self, taken: set[Field | None]) -> dict[str, Field]:
        """Return the fields that identify a paper in a database's export; else empty.

        A table that lacks the volume or the pages and has one clear text column is not an export.
        """
        fields = exported_citation(self._sample)
        is_full = fields.keys() >= {"volume", "pages"}
        if not fields or (not is_full and len(self._likeliest(self._plausible_texts(taken))) == 1):
            return {}
        warn(
            f"{self._place}: reading a table of citations, and comparing their title, first "
            "author, year, volume and first page. `--text` chooses other fields."
        )
        return fields

    def text(self, taken: set[Field | None], *, may_join: bool) -> Field | None:
        """Guess the one text column. Returns None if the whole record is the text instead.

        That is so if the likeliest column holds categories, or with `may_join` if there is no one
        column. It raises if the whole record is not safe to compare.
        """
        candidates = self.called(["text"]) or self._plausible_texts(taken)
        matches = self._likeliest(candidates)
        if len(matches) != 1 or self._holds_categories(matches[0], taken):
            if (may_join or len(matches) == 1) and record_fields(self._sample, taken):
                return None
            causes = {0: "no column that looks like text"}
            causes[1] = f"no column of text, only the categories in {listed_fields(matches)}"
            several = f"several columns that could be the text: {listed_fields(matches)}"
            raise self._usage_error(
                causes.get(len(matches), several),
                "Choose with `--text`, which can also join several.",
            )
        name = self._names[matches[0]]
        if others := [field for field in candidates if field not in matches]:
            warn(
                f"{self._place}: taking the text from column {name!r}, and not from "
                f"{listed_fields(others)}. If wrong, set `--text`, which can also join several."
            )
        elif self._is_placeholder(matches[0]):
            warn(
                f"{self._place}: taking the text from column {name!r}, in which most of the first "
                "rows are alike. If it does not tell rows apart, set `--text`."
            )
        elif plain_name(name) not in TEXT_NAMES and len(self._names) > 1:
            warn(f"{self._place}: taking the text from column {name!r}. If wrong, set `--text`.")
        return matches[0]

    def whole_record(self, taken: set[Field | None]) -> tuple[Field, ...]:
        """Return the fields that make a whole record's text, and announce them."""
        fields = record_fields(self._sample, taken)
        warn(
            f"{self._place}: no one column is the text, so comparing the whole record, with the "
            f"text of {listed_fields(fields)}. If wrong, set `--text`."
        )
        return tuple(fields)

    def beside(self, text: Field, taken: set[Field | None]) -> list[Field]:
        """Return the other columns of content in a record whose text is one field."""
        own = column_of(text, self._sample)
        columns = content_columns(self._sample, taken, [own])
        others = [column for column, is_content in columns.items() if is_content and column != own]
        return others if own == text else [*others, own]

    def _holds_categories(self, text: Field, taken: set[Field | None]) -> bool:
        """Whether a column's values recur, while another column tells its rows apart."""
        values = self._sample[text]
        if names_a_document(text) or not is_category(values):
            return False
        others = (self._sample.get(column, ()) for column in self.beside(text, taken))
        return any(variety(other) > variety(values) for other in others)

    def _plausible_texts(self, taken: set[Field | None]) -> list[Field]:
        """Return the columns that could be the text, by their names or their values."""
        if len(self._sample) == 1 and not taken & set(self._sample):
            return list(self._sample)
        taken = taken | set(self.called([*ID_NAMES, *LABEL_NAMES]))
        free = {field: values for field, values in self._sample.items() if field not in taken}
        plain = [f for f in free if all(isinstance(value, str | bytes | None) for value in free[f])]
        in_lists = {f: strings_in(list(free[f])) for f in free if self._holds_lists(f)}

        def has_usual_name(field: Field) -> bool:
            return plain_name(field[-1]) in TEXT_NAMES

        return (
            [field for field in plain if has_usual_name(field) or is_prose(free[field])]
            + [field for field, strings in in_lists.items() if is_prose(strings)]
            or [field for field in plain if len(plain) == 1 and has_letters(free[field])]
            or [
                f for f, strings in in_lists.items() if len(f) > 1 and has_usual_name(f) and strings
            ]
        )

    def _likeliest(self, candidates: list[Field]) -> list[Field]:
        """Drop the candidates that are nearly empty, hold times, or are lists of little text."""
        if len(candidates) < 2:
            return candidates
        strings = {field: strings_in(list(self._sample[field])) for field in candidates}
        plain = [field for field in candidates if not self._holds_lists(field)]
        fullest = max((len(strings[field]) for field in plain), default=0)
        plain = [
            field
            for field in plain
            if len(strings[field]) >= _MIN_FILLED_SHARE * fullest and not are_times(strings[field])
        ]
        if any(plain_name(field[-1]) in _BODY_NAMES for field in plain):
            return plain
        if all(map(self._is_placeholder, plain)):
            return candidates if plain else [f for f in candidates if self._holds_lists(f)]
        sizes = {field: sum(map(len, strings[field])) for field in candidates}
        largest = max((sizes[field] for field in plain), default=0)
        return plain + [f for f in candidates if self._holds_lists(f) and sizes[f] > largest]

    def _is_placeholder(self, field: Field) -> bool:
        """Whether one of several columns mostly holds one value, such as the title "New chat"."""
        strings = strings_in(list(self._sample[field]))
        is_minor = plain_name(field[-1]) not in ("text", *_BODY_NAMES) and len(self._sample) > 1
        return is_minor and len(strings) > 2 and 2 * max(Counter(strings).values()) > len(strings)

    def _preferred(self, names: Sequence[str]) -> list[Field]:
        """Return the columns called `names[0]`, or else those with any of `names`."""
        return self.called(names[:1]) or self.called(names)

    def _is_in_list(self, field: Field) -> bool:
        return any(self._holds_lists(field[:end]) for end in range(1, len(field)))

    def _holds_lists(self, field: Field) -> bool:
        return any(len(items_of(value)) for value in self._sample.get(field, ()))

    def _usage_error(self, cause: str, remedy: str) -> UsageError:
        columns = listed_fields(self._names) or "none"
        return UsageError(f"{self._place} has {cause}. Its columns are {columns}. {remedy}")
