"""Fields of records: their paths, their usual names, and what their values look like."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import takewhile
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from docsim.core.arrays import strings_from_list
from docsim.core.lazy import lazy_pattern

Field = tuple[str, ...]
"""The keys that lead to a value: `("meta", "body")`. In a text field, some may be `Selector`s."""

Sample = Mapping[Field, Sequence[Any]]
"""Each field's values in an input's first records. A value inside a list is given as a list."""

LISTS = (list, tuple, np.ndarray)
MAPPINGS = (dict, Mapping)  # for `isinstance`, which checks `dict` much faster

DOCUMENT_NAMES = (
    *("text", "texts", "content", "contents", "body", "document", "doc", "message", "sentence"),
    *("review", "comment", "abstract", "article", "tweet", "post", "passage", "paragraph"),
)
"""The names which say that a column is the whole document, and not just a part of a record."""
TEXT_NAMES = (
    *DOCUMENT_NAMES,
    *("description", "question", "answer", "query", "summary", "title", "subject", "headline"),
    *("prompt", "response"),
)
# A column called `id` or `label` is preferred to one with another of these names.
ID_NAMES = ("id", "_id", "doc_id", "docid", "document_id", "uuid", "uid")
LABEL_NAMES = ("label", "labels", "class", "category", "target", "topic", "intent", "sentiment")

# The usual name of each field, with its synonyms. Fields are joined in this order.
_CITATION_FIELDS = {
    "title": ("article_title", "document_title", "ti"),
    "authors": ("author", "author_names", "au"),
    "journal": ("venue", "source_title", "publication_title", "journal/book", "booktitle", "so"),
    "year": ("publication_year", "published_year", "pubyear", "py"),
    "volume": ("vl",),
    "issue": ("is",),
    "pages": ("page", "page_start", "start_page", "pagination", "bp"),
    "doi": ("di",),
    "abstract": ("abstract_note", "ab"),
}
# The same for other databases, by `name_stem`. Weak names such as `source` and `date` come last.
_CITATION_STEMS = {
    "title": ("title", "display name"),
    "authors": ("author", "author authorship", "creator", "contributor"),
    "journal": ("journal", "journal title", "periodical", "source title", "venue", "source"),
    "year": ("year", "date"),
    "volume": ("volume", "vol", "journal volume"),
    "issue": ("issue", "issue journal", "number"),
    "pages": ("page", "page range", "page start", "first page", "beginning page"),
    "doi": ("doi",),
    "abstract": ("abstract",),
}
_QUALIFIER = lazy_pattern(
    r"s?|primary|full|name|display|raw|item|article|document|work|biblio|location|host|book|number"
    r"|no|pub(lication|lished)?"
)
_MIN_CITATION_FIELDS = 3
# A table with one of these columns holds full documents, even if it also has citation fields.
_FULL_TEXTS = ("text", "full_text", "fulltext", "body", "content", "contents", "article")

_DOI = lazy_pattern(
    r"(?:(?:https?://)?(?:dx\.|www\.)?doi\.org/)?(?:(?:urn:|info:)?doi[:/]?\s*)?"
    r"(10\.\d{4,9}(?:\.\d+)*(?:/|%2F).+?)(?: \[doi\]|\.)?",
    re.IGNORECASE | re.DOTALL,
)
_SELECTOR = lazy_pattern(r"\[([^\[\]]+)\](?=$|[.\[])")
_WORD = lazy_pattern(r"[^\W\d_]+")
_YEAR, _TIME = lazy_pattern(r"\b(19|20)\d\d\b"), lazy_pattern(r"\d:\d\d")
_CALENDAR_WORD = lazy_pattern(
    r"(?i:(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|jan(uary)?|feb(ruary)?|mar(ch)?"
    r"|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?"
    r"|[ap]m|at|st|nd|rd|th)|UTC|[A-Z]{1,3}T"
)
_JSON = lazy_pattern(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:')
# Scripts without spaces. Compiling this takes 4 ms, so it waits for a text that needs it.
UNSPACED = "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]"


class Selector(str):
    """A step of a field that picks from a list: by role, as `[user]`, or by position, as `[0]`."""

    __slots__ = ()

    @property
    def position(self) -> int | None:
        """The index that it picks, or `None` if it picks by role."""
        return int(self[1:-1]) if re.fullmatch(r"\[-?[0-9]{1,9}\]", self) else None

    @property
    def role(self) -> str:
        return self[1:-1].strip().casefold()


class OptionalColumn(str):
    """The name of a requested column that is null in an input which lacks it."""

    __slots__ = ()


class StoredColumn(str):
    """The name of a column for an index to store. Requesting it changes no guess of the text."""

    __slots__ = ()


class RememberedColumn(OptionalColumn, StoredColumn):
    """The name of a column that an index stores. It is no error if all new inputs lack it."""

    __slots__ = ()


OWN_PREFIX = "docsim:"
"""The start of the names of the columns that an index stores for docsim's own use."""
CITATION_ABSTRACT = OptionalColumn("(a citation's abstract)")
"""The column name that requests a citation's abstract, which its composed text leaves out.

It is null for any other document.
"""
IDENTIFIER = OptionalColumn("(a record's identifier)")
"""The column name that requests a citation's DOI or a mail's Message-ID, and else is null."""


def field_name(field: Field) -> str:
    """Return a field's name as users write it: `messages[user].content`."""
    return "".join(step if isinstance(step, Selector) else f".{step}" for step in field)[1:]


def split_selectors(name: str) -> tuple[str, list[tuple[int, Selector]]]:
    """Return a name without its selectors, and each selector with the number of keys before it."""
    selectors = [
        (1 + name.count(".", 0, match.start()), Selector(match[0]))
        for match in _SELECTOR.finditer(name)
    ]
    return _SELECTOR.sub("", name), selectors


def before_selector(field: Field) -> Field:
    """Return a field's keys up to its first selector, or all of them if it has none."""
    return tuple(takewhile(lambda step: not isinstance(step, Selector), field))


def plain_name(name: str) -> str:
    """Normalise a column's name: fold case, drop invisible characters, join words with `_`."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_-]+", "_", re.sub("[\ufeff\u200b]", "", folded).strip())


def name_stem(name: str) -> str:
    """Reduce the name of a citation's column to its main words, sorted and singular.

    >>> [name_stem(it) for it in ("Author(s)", "Authors, Primary", "pageStart", "Issue Number")]
    ['author', 'author', 'page start', 'issue']
    """
    words = re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    stems = sorted(word.removesuffix("s") for word in words)
    return " ".join([stem for stem in stems if not _QUALIFIER.fullmatch(stem)] or stems)


def alternatives(name: str) -> list[str]:
    """Return the column names that a user's name can mean: `a|b` is `a|b`, else `a`, else `b`."""
    return list(dict.fromkeys([name, *filter(None, name.split("|"))]))


def is_own(column: str) -> bool:
    """Return whether an index stores a column for docsim's own use."""
    return column.startswith(OWN_PREFIX)


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:30])
    return shown + (", ..." if len(names) > 30 else "")


def listed_fields(fields: Iterable[Field]) -> str:
    return listed(list(map(field_name, fields)))


def items_of(value: Any) -> Any:
    """Return the items of a list or an array, and no items for any other value."""
    is_scalar_array = isinstance(value, np.ndarray) and value.ndim == 0
    return value if isinstance(value, LISTS) and not is_scalar_array else ()


def strings_in(value: Any) -> list[str]:
    """Return the strings in a value or in its lists at any depth, leaving out blank ones."""
    if isinstance(value, str):
        return [value] if value.strip() else []
    items = items_of(value)
    if len(items) and isinstance(items[0], float | np.floating):  # skip the items of a vector
        return []
    return [string for item in items for string in strings_in(item)]


def is_prose(values: Sequence[Any]) -> bool:
    """Whether at least half of the strings are several words, and neither a date nor JSON."""
    strings = [value[:200] for value in values if isinstance(value, str) and value.strip()]
    return 2 * sum(map(_is_sentence_like, strings)) >= len(strings) > 0


def has_letters(values: Sequence[Any]) -> bool:
    return any(isinstance(value, str) and _WORD.search(value) for value in values)


def are_times(strings: Sequence[str]) -> bool:
    """Whether every string is a date with a time of day, in any language."""
    return bool(strings) and all(
        _YEAR.search(text) and _TIME.search(text) and len(_WORD.findall(text)) <= 5
        for text in strings
    )


def are_keywords(values: Sequence[Any]) -> bool:
    """Whether most values are lists of words, as in Web of Science's `ID`, or repeated phrases."""
    strings = [value for value in values if isinstance(value, str) and value.strip()]
    lists = sum(bool(re.search(r"[^\W\d_]{2}; ", text)) for text in strings)
    are_repeated = is_prose(strings) and 2 * len(set(strings)) <= len(strings)
    return bool(strings) and (2 * lists >= len(strings) or are_repeated)


def _is_sentence_like(text: str) -> bool:
    words = _WORD.findall(text)
    if _YEAR.search(text) or _TIME.search(text):
        words = [word for word in words if not _CALENDAR_WORD.fullmatch(word)]
    has_words = len(text.split()) >= 3 and len(words) >= 3
    is_long = has_words or (not text.isascii() and len(re.findall(UNSPACED, text)) >= 6)
    return is_long and not _JSON.match(text)


def citation_fields(sample: Sample, taken: Collection[Field | None]) -> dict[str, Field]:
    """Return the fields of a table of citations by their usual names; empty for other tables."""
    found = _fields_by_name(_CITATION_FIELDS, sample, taken)
    more = _fields_by_name(_CITATION_STEMS, sample, [*taken, *found.values()], name_stem) | found
    # News and books have a title, an author, a date and a source too, but no volume or DOI.
    if more.keys() >= {"title", "authors", "year"} and more.keys() & {"volume", "doi"}:
        found = {name: more[name] for name in _CITATION_FIELDS if name in more}
    return found if "title" in found and len(found) >= _MIN_CITATION_FIELDS else {}


def exported_citation(sample: Sample) -> dict[str, Field]:
    """Return the fields that identify a paper in a citation database's export; else empty."""
    found = citation_fields(sample, ())
    found.pop("abstract", None)
    names = [name for value in sample.get(found.get("authors", ()), ()) for name in items_of(value)]
    if any(isinstance(name, MAPPINGS) for name in names):  # author objects differ by service
        return {}
    has_venue = found.pop("journal", None) or found.keys() & {"volume", "pages", "doi"}
    has_full_text = any(plain_name(field[0]) in _FULL_TEXTS for field in sample)
    if "volume" not in found:  # PubMed has the volume and pages only within this column
        found |= _fields_by_name({"citation": ()}, sample, ())
    return found if has_venue and found.keys() >= {"authors", "year"} and not has_full_text else {}


def plain_doi(text: str) -> str:
    """Normalise a DOI: no prefix, escapes, capitals or full stop. Any other text gives "".

    >>> plain_doi("https://doi.org/10.5555/S11%2816%29-3.")
    '10.5555/s11(16)-3'
    """
    found = _DOI.fullmatch(text)
    return unquote(found[1]).lower() if found else ""


def synonym(name: str, sample: Sample) -> Field | None:
    """Return the column of a table of citations that is a synonym of `name`: `DI` for `doi`."""
    for usual, field in citation_fields(sample, ()).items():
        if plain_name(name) in (usual, *_CITATION_FIELDS[usual]):
            return field
    return None


def join_fields(batches: Sequence[Mapping[str, pa.Array]]) -> dict[str, pa.Array]:
    """Concatenate each field over all batches, with empty strings where a value is missing.

    The result is empty if any batch has no fields.
    """
    if not all(batches):
        return {}
    blanks = [strings_from_list([""] * len(next(iter(batch.values())))) for batch in batches]
    return {
        name: pa.concat_arrays(
            [batch.get(name, blank) for batch, blank in zip(batches, blanks, strict=True)]
        ).fill_null("")
        for name in dict.fromkeys(name for batch in batches for name in batch)
    }


def _fields_by_name(
    names: dict[str, tuple[str, ...]],
    sample: Sample,
    taken: Collection[Field | None],
    spell: Callable[[str], str] = plain_name,
) -> dict[str, Field]:
    """Map each usual name to the top-level field that has that name or one of its synonyms."""
    free = [field for field in sample if len(field) == 1 and field not in taken]
    columns = {spell(field[0]): field for field in reversed(free)}
    found: dict[str, Field] = {}
    for name, others in names.items():
        if present := [columns[it] for it in (name, *others) if it in columns]:
            found[name] = present[0]
    return found
