"""Finding the text, id and label columns, by name where given and by their look otherwise."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from docsim.errors import UsageError
from docsim.io.options import Settings
from docsim.runtime.monitor import warn

Field = tuple[str, ...]
"""The keys that lead to a value: `("meta", "body")`."""

Sample = Mapping[Field, Sequence[Any]]
"""Some values of every field."""

TEXT_NAMES = (
    *("text", "texts", "content", "contents", "body", "document", "doc", "message", "sentence"),
    *("review", "comment", "description", "abstract", "article", "tweet", "post", "question"),
    *("answer", "query", "passage", "paragraph", "summary", "title", "subject", "headline"),
    *("prompt", "response"),
)
# The first name of each wins over the others.
ID_NAMES = ("id", "_id", "doc_id", "docid", "document_id", "uuid", "uid")
LABEL_NAMES = ("label", "labels", "class", "category", "target", "topic", "intent", "sentiment")

_WORD = re.compile(r"[^\W\d_]+")
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")


@dataclass(frozen=True)
class Request:
    """The columns a caller wants beside the text and the id."""

    columns: tuple[str, ...]
    labels: bool


@dataclass(frozen=True)
class Selection:
    """The fields of one input that make up a batch."""

    texts: tuple[Field, ...]
    id: Field | None
    label: Field | None
    columns: Mapping[str, Field]
    unseen: tuple[Field, ...] = ()
    """Where an id or a label that the sample lacks would be, should a later record have one."""
    stand_ins: frozenset[str] = frozenset()
    """The roles in which a found column serves for one that an index remembers."""

    @property
    def others(self) -> list[Field]:
        """The fields that keep their type."""
        fields = (self.id, self.label, *self.columns.values())
        return list(dict.fromkeys(field for field in fields if field is not None))


def plain_name(name: str) -> str:
    """A column's name without case, padding or invisible characters."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_-]+", "_", re.sub("[\ufeff\u200b]", "", folded).strip())


def alternatives(name: str) -> list[str]:
    """What a given name can mean, in order of preference: `a|b` is itself, or else `a`, or `b`."""
    return list(dict.fromkeys([name, *filter(None, name.split("|"))]))


def listed(names: Sequence[str]) -> str:
    """Columns, for a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:30])
    return shown + (", ..." if len(names) > 30 else "")


def is_prose(values: Sequence[Any]) -> bool:
    """Whether the typical value is several words."""
    strings = [value[:200] for value in values if isinstance(value, str) and value.strip()]
    wordy = sum(
        (len(text.split()) >= 3 and len(_WORD.findall(text)) >= 3)
        or len(_UNSPACED.findall(text)) >= 6
        for text in strings
    )
    return 2 * wordy >= len(strings) > 0


def select(place: str, sample: Sample, settings: Settings, request: Request) -> Selection:
    """Choose the fields of the input called `place`, or say which flag would settle it."""
    finder = _Finder(place, sample)
    id = finder.named(settings.id, "`--id`") if settings.id else finder.id()
    unfound = [] if id else list(ID_NAMES)
    label = None
    if request.labels:
        label = finder.named(settings.label, "`--label`") if settings.label else finder.label()
        unfound += () if label else LABEL_NAMES
    columns = {name: finder.named(name, None) for name in request.columns}
    texts = tuple(finder.named(name, "`--text`") for name in settings.text)
    texts = texts or (finder.text({id, label, *columns.values()}),)
    seen = {field[0] for field in sample}
    unseen = tuple((name,) for name in unfound if name not in seen)
    return Selection(texts, id, label, columns, unseen)


class _Finder:
    def __init__(self, place: str, sample: Sample) -> None:
        self._place = place
        self._sample = sample
        self._names = {field: ".".join(field) for field in sample}

    def named(self, name: str, flag: str | None) -> Field:
        for choice in alternatives(name):
            if exact := [field for field, spelled in self._names.items() if spelled == choice]:
                return min(exact, key=len)
            if matches := self._called([plain_name(choice)]):
                break
        if len(matches) == 1:
            return matches[0]
        remedy = f"Name one of them with {flag}" if flag else "Name one of them"
        remedy += "." if matches else f"; if inputs differ, give both, as in {name + '|OTHER'!r}."
        raise self._doubt(f"{'more than one' if matches else 'no'} column {name!r}", remedy)

    def _usual(self, names: Sequence[str]) -> list[Field]:
        """The columns with the first of these names, or else with any of them."""
        return self._called(names[:1]) or self._called(names)

    def id(self) -> Field | None:
        """An id may be wrapped in an object, as MongoDB's `_id.$oid` is."""
        outermost = {field: name.partition(".")[0] for field, name in self._names.items()}
        wrapped = [field for field, name in outermost.items() if plain_name(name) in ID_NAMES]
        matches = self._usual(ID_NAMES) or wrapped
        if len(matches) > 1:
            warn(
                f"{self._place} has several columns that could be the id: {self._list(matches)}, "
                "so rows are numbered from 0 instead. Choose with `--id`."
            )
        return matches[0] if len(matches) == 1 else None

    def label(self) -> Field | None:
        matches = self._usual(LABEL_NAMES)
        if len(matches) > 1:
            cause = f"several columns that could be the label: {self._list(matches)}"
            raise self._doubt(cause, "Choose with `--label`.")
        return matches[0] if matches else None

    def text(self, taken: set[Field | None]) -> Field:
        matches = self._called(["text"]) or self._plausible_texts(taken)
        if len(matches) != 1:
            cause = f"several columns that could be the text: {self._list(matches)}"
            raise self._doubt(
                cause if matches else "no column that looks like text",
                "Choose with `--text`, which can also join several.",
            )
        name = self._names[matches[0]]
        if plain_name(name) not in TEXT_NAMES and len(self._names) > 1:
            warn(f"{self._place}: taking the text from column {name!r}. If wrong, set `--text`.")
        return matches[0]

    def _plausible_texts(self, taken: set[Field | None]) -> list[Field]:
        if len(self._sample) == 1 and not taken & set(self._sample):
            return list(self._sample)
        taken = taken | set(self._called([*ID_NAMES, *LABEL_NAMES]))
        free = {
            field: values
            for field, values in self._sample.items()
            if field not in taken and all(isinstance(v, str | bytes | None) for v in values)
        }
        return [
            field
            for field, values in free.items()
            if plain_name(field[-1]) in TEXT_NAMES or is_prose(values)
        ] or [field for field, values in free.items() if len(free) == 1 and _has_letters(values)]

    def _called(self, names: Sequence[str]) -> list[Field]:
        return [field for field, name in self._names.items() if plain_name(name) in names]

    def _list(self, fields: Sequence[Field]) -> str:
        return listed([self._names[field] for field in fields])

    def _doubt(self, cause: str, remedy: str) -> UsageError:
        columns = self._list(list(self._names)) or "none"
        return UsageError(f"{self._place} has {cause}. Its columns are {columns}. {remedy}")


def _has_letters(values: Sequence[Any]) -> bool:
    return any(isinstance(value, str) and _WORD.search(value) for value in values)
