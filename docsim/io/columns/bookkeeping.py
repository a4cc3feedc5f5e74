"""Telling bookkeeping from content, by a field's name or by its values in a sample.

Bookkeeping is what true copies differ in: ids, timestamps, provenance, and a conversation's system
prompt and tool schemas. Whatever is not known or measured to be such counts as content. A mistake
here that leaves content out can cost a row, and the opposite one only keeps a duplicate.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from itertools import count, pairwise, takewhile
from typing import Any

import numpy as np

from docsim.io.arrow import as_text
from docsim.io.columns.content import MAX_SHORT_LENGTH
from docsim.io.columns.fields import (
    DOCUMENT_NAMES,
    LABEL_NAMES,
    TEXT_NAMES,
    UNSPACED,
    Field,
    Sample,
    are_times,
    before_selector,
    has_letters,
    is_prose,
    items_of,
    plain_name,
    strings_in,
)

# The patterns are for `spaced_name`, and are compiled only if a table has columns to judge.
_IDS = r"(.+_)?(ids?|idx|[gu]?uid|pk)|docid|qid|index|row(_num(ber)?)?|unnamed.*|_.*|"
_TIMES = (
    r".+_at|(.+_)?(ts|timestamp)"
    r"|(.+_)?(creat|updat|modifi|crawl|scrap|fetch|retriev)ed(_(on|by|date|time|utc))?"
    r"|date_(add|import|export)ed|(import|export|crawl)_(date|time)"
)
_DERIVED = (
    r"(.+_)?(embedding|vector)s?|(n|num)_(word|char)s|.+_tokens|views|likes|(up|down)?votes"
    r"|(token|word|char|view|like|vote)s?_count|cluster"
)
_PROVENANCE = (
    r"(.+_)?(source|url|uri|link|href|path|filename|file_name|licen[cs]e|meta|metadata)"
    r"|file|(dataset|repo)(_name)?|database|split|subset|shard|crawl|dump|permalink|user_agent"
    r"|source_(file|system|dataset|name)"
)
# Beside a column of the second kind, the first says what the record is about.
_PAIRS = {
    r"source|origin": r"target|destination",
    r"(.+_)?(url|uri|link|path|file|filename|file_name)": r"(.+_)?captions?|alt_text",
    r"model(_name)?": r"question",
}
_CHAT_SETUP = (
    r"system(_(prompt|message|instruction)s?)?|tool_choice|model(_name)?|date|origin|generator"
)
# The scores of a preference pair say no more than which answer was chosen. Any other is a label.
_CHAT_DERIVED = r"usage|score_(chosen|rejected)|(chosen|rejected)_score"
_OFFSETS = r"answer_(start|end)"  # where in a passage the answer stands
_TOOL_SCHEMAS = r"(available_)?(tool|function)s?"
# Within a record's lists and objects, `url`, `source` or `file_id` say what is meant, and count.
_NESTED = (
    rf"id|uuid|(.+_)?(call|use|message|msg|turn|parent)_id|{_TIMES}|meta(data)?|cache_control"
    f"|{_OFFSETS}"
)
_MEDIA = r"(.+_)?(image|img|photo|picture|video|audio|attachment)s?(_.+)?"
_MEDIA_FILE = r"(?i)\.(jpe?g|png|gif|webp|tiff?|bmp|svg|wav|mp[34]|flac|ogg|m4a|webm|mov|avi)(\?|$)"
_VERDICTS = r"(.+_)?(answer|label|class|target|correct|gold|choice|option|solution|doi)s?(_.+)?"
_NEVER_DETAILS = rf"{_VERDICTS}|((product|item)_)?name"
_OWN_NAMES = r"((product|item|company|site|full|last|family)_)?name|surname|company"
_RANDOM_ID = r"(?i)(urn:uuid:)?[0-9a-f]{8}(-?[0-9a-f]{4}){2}[0-9a-f-]*"
_OF_A_DOCUMENT = ("full", "raw", "page", "plain", "clean", "cleaned", "email", "mail")
_COUNTERS = r"[#in]|no\.?|nr\.?|num(ber)?|seq|\d+"  # a column without a name goes by its number
_MIN_COUNTED_ROWS = 5
_MIN_ROWS_TO_SHARE_IDS = 20
_MIN_CATEGORY_ROWS, _MAX_CATEGORY_SHARE = 4, 0.8
_MIN_SENTENCE_WORDS = 8
_MIN_UNSPACED_CLAUSE = 8  # characters
_LONG = MAX_SHORT_LENGTH  # a CSV file's sample has no more of a cell


@lru_cache(maxsize=4096)
def spaced_name(name: str) -> str:
    """Return a field's `plain_name`, with the words of camel case apart: `product_id`."""
    return plain_name(re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name))


def is_bookkeeping(key: str, values: Sequence[Any], *, in_chat: bool = False) -> bool:
    """Whether a record's column is bookkeeping, by its name and some of its values."""
    name, strings = spaced_name(key), strings_in(list(values))
    if re.fullmatch(_OFFSETS, name):
        return True
    if names_media(key, strings) or re.fullmatch(_VERDICTS, name):
        return False
    if in_chat and re.fullmatch(_CHAT_SETUP, name):
        return True
    if in_chat and re.fullmatch(_TOOL_SCHEMAS, name):
        return not any(isinstance(it, str) and it.strip()[:1] not in "[{" for it in values)
    if re.fullmatch(_DERIVED, name) or (in_chat and re.fullmatch(_CHAT_DERIVED, name)):
        return not any(re.search(r"[^\W\d_]{2}", text) for text in strings)
    if is_prose(strings) and 2 * len(set(strings)) > len(strings):  # as a translation's `source`
        return False
    if re.fullmatch(_IDS, name):
        return in_chat or not name.endswith("_id") or not _are_shared(values)
    if re.fullmatch(f"{_TIMES}|{_PROVENANCE}", name):
        return True
    cells = _cells(values)
    if re.search("time|date", name) and cells and all(re.fullmatch(r"1\d{9,12}", c) for c in cells):
        return True  # seconds since 1970
    are_days = all("00:00:00" in cell for cell in cells)
    return not are_days and (are_times(cells) or all(re.fullmatch(_RANDOM_ID, c) for c in cells))


def is_nested_bookkeeping(key: str, value: Any) -> bool:
    """Whether a value within a turn, a part or another object of a record is bookkeeping."""
    return _names_nested_bookkeeping(key) and not is_prose(strings_in(value))


@lru_cache(maxsize=4096)
def _names_nested_bookkeeping(key: str) -> bool:
    return bool(re.fullmatch(_NESTED, spaced_name(key)))


def content_columns(
    sample: Sample,
    taken: Collection[Field | None],
    texts: Sequence[Field] = (),
    *,
    in_chat: bool = False,
) -> dict[Field, bool]:
    """Return each column, and whether it is content that has no other role.

    A column is a key of the record, or of an object that wraps one of `texts`.
    """
    columns: dict[Field, bool] = {}
    counted = _content_by_context(sample, texts, in_chat)
    for field in sample:
        size = next((n for n in range(1, len(field)) if not wraps(field[:n], texts)), len(field))
        if (column := field[:size]) not in columns:
            key, values = column[-1], sample.get(column, ())
            is_left_out = column in taken or _is_counter(key, values, is_first=not columns)
            if not is_left_out and spaced_name(key) not in counted:
                is_left_out = is_bookkeeping(key, values, in_chat=in_chat)
            columns[column] = column in texts or not is_left_out
    return columns


def _content_by_context(sample: Sample, texts: Sequence[Field], in_chat: bool) -> set[str]:
    """Return the names that look like bookkeeping, but are content beside the other columns."""
    names, counted = [spaced_name(field[0]) for field in sample], set()
    # Where most rows repeat a text, as orders do a product, the ids after the row's own are all
    # that tells them apart.
    if not in_chat and any(_mostly_repeat(sample.get(text, ())) for text in texts):
        counted.update([name for name in names if name == "id" or name.endswith("_id")][1:])
    for first, second in _PAIRS.items():
        if any(re.fullmatch(second, name) for name in names):
            counted.update(name for name in names if re.fullmatch(first, name))
    return counted


def column_of(text: Field, sample: Sample) -> Field:
    """Return the column that holds a text field: the field itself, or the list that it lies in."""
    text = before_selector(text)
    return next((text[:end] for end in range(1, len(text)) if text[:end] in sample), text)


def wraps(field: Field, texts: Sequence[Field]) -> bool:
    """Whether one of the `texts` lies within a field."""
    return any(len(text) > len(field) and text[: len(field)] == field for text in texts)


def is_descriptive(key: str, values: Sequence[Any]) -> bool:
    """Whether a column holds short values that describe a record, such as a salary or a town.

    Beside one long text these are provenance. Clauses, answers, labels, media and an item's own
    name never are.
    """
    name, strings = spaced_name(key), strings_in(list(values))
    is_named = name.rpartition("_")[2] in TEXT_NAMES or re.fullmatch(_NEVER_DETAILS, name)
    if is_named or names_media(key, strings) or any(isinstance(it, bytes) for it in values):
        return False
    return not (are_sentences(strings) or 2 * sum(map(_is_clause, strings)) >= len(strings) > 0)


def _is_clause(text: str) -> bool:
    """Whether a text is a phrase: a name has capitals or few words, and an amount has digits."""
    text = text[:_LONG]
    words = [word for word in text.split() if word[0].isalpha()]
    is_cased = any(word.lower() != word.upper() for word in words)
    is_phrase = sum(word[0].islower() for word in words) >= 2 if is_cased else len(words) >= 3
    is_unspaced = len(re.findall(UNSPACED, text)) >= _MIN_UNSPACED_CLAUSE
    return is_unspaced or (is_phrase and not re.search(r"\d", text))


def option_columns(columns: Iterable[Field]) -> list[Field]:
    """Return the columns that are lettered or numbered in a row, as `opa` and `opb` are."""
    names = {column: column[-1].casefold() for column in columns if column[-1]}
    present, options = set(names.values()), set[str]()
    for name in (name for name in present if name[-1] in "a01"):
        following = (name[:-1] + chr(code) for code in count(ord(name[-1])))
        run = list(takewhile(present.__contains__, following))
        options.update(run if len(run) > 1 else ())
    return [column for column, name in names.items() if name in options]


def names_a_record(field: Field) -> bool:
    """Whether a column holds the name of the thing or the person that a record is about."""
    return bool(re.fullmatch(_OWN_NAMES, plain_name(field[-1])))


def names_a_document(field: Field) -> bool:
    """Whether a column's name says that it is the whole document, as `reviewText` does."""
    name = field[-1] if field[-1] in DOCUMENT_NAMES else spaced_name(field[-1])
    words = set(name.split("_")).difference(_OF_A_DOCUMENT)
    return all(it in DOCUMENT_NAMES or it.removesuffix("s") in DOCUMENT_NAMES for it in words)


def names_media(key: str, strings: Sequence[str]) -> bool:
    """Whether a column holds or names pictures, sounds or videos."""
    files = sum(bool(re.search(_MEDIA_FILE, text[-200:])) for text in strings)
    are_files = 2 * files >= len(strings) > 0
    return are_files or bool(re.fullmatch(_MEDIA, spaced_name(key)))


def are_sentences(strings: Sequence[str]) -> bool:
    """Whether at least half of some strings are sentences or longer, and not names or phrases."""

    def is_sentence(text: str) -> bool:
        is_long = len(text) >= _LONG or len(text.split()) >= _MIN_SENTENCE_WORDS
        is_ended = re.search(r"([^\W\d_]{4}\.|[?!\u3002\uff1f\uff01])\s*$", text[-20:])
        return is_long or bool(is_ended and is_prose([text]))

    return 2 * sum(map(is_sentence, strings)) >= len(strings) > 0


def is_category(values: Sequence[Any]) -> bool:
    """Whether a column's values are names that recur, such as industries or towns."""
    strings = strings_in(list(values))
    recur = len(strings) >= _MIN_CATEGORY_ROWS and variety(strings) <= _MAX_CATEGORY_SHARE
    return recur and not are_sentences(strings)


def variety(values: Sequence[Any]) -> float:
    """Return the share of a column's values that are distinct, missing ones aside."""
    cells = _cells(values)
    return len(set(cells)) / max(1, len(cells))


def record_fields(sample: Sample, taken: Collection[Field | None]) -> list[Field]:
    """Return the fields that make up a whole record's text, or none if to compare it is unsafe.

    It is safe if words tell the records apart. Rows of numbers and categories, such as readings or
    orders, can be equal in all but their id and time, and still be different events.
    """
    fields = _content_fields(sample, taken)
    worded = [field for field in fields if has_letters(strings_in(list(sample[field])))]
    together = list(zip(*(sample[field] for field in worded), strict=False))
    if all(is_category(sample[field]) for field in worded) and variety(together) < 0.5:
        return []
    if option_columns(fields) or all(_typical_length(sample[field]) < _LONG for field in worded):
        return fields
    return [field for field in worded if not is_descriptive(field[-1], sample[field])]


def evidence_fields(
    sample: Sample, taken: Collection[Field | None], *, with_categories: bool = False
) -> list[Field]:
    """Return the fields of content that a trained model may weigh, whatever their names.

    The others are left to the check of conflicts, where any difference counts: answers, labels,
    a quiz's options, ids that rows share, and lists of anything but words. `with_categories` lets
    the model weigh a `category` or a `topic`, for which two sources have their own words.
    """

    def is_verdict(field: Field) -> bool:
        is_label = not with_categories and spaced_name(field[-1]) in LABEL_NAMES
        return is_label or any(re.fullmatch(_VERDICTS, spaced_name(key)) for key in field)

    def is_plain(field: Field) -> bool:
        values = list(sample[field])
        is_id = re.fullmatch(f"{_IDS}|cluster", spaced_name(field[-1])) and not is_prose(values)
        is_flat = strings_in(values) or not any(len(items_of(value)) for value in values)
        return bool(is_flat) and not is_id and column_of(field, sample) == field

    content = _content_fields(sample, taken)
    fields = [field for field in content if is_plain(field) and not is_verdict(field)]
    options = option_columns(fields)
    stems = [
        field
        for field in fields
        if field not in options and (is_prose(sample[field]) or plain_name(field[-1]) in TEXT_NAMES)
    ]
    # The lines of an address are numbered too, but stand beside no question and no answer.
    is_quiz = (
        any(option[-1][-1].isalpha() for option in options)
        or any(re.fullmatch(_VERDICTS, spaced_name(field[-1])) for field in content)
        or any(_are_questions(stem, strings_in(list(sample[stem]))) for stem in stems)
    )
    return stems if options and stems and is_quiz else fields


def _are_questions(field: Field, strings: Sequence[str]) -> bool:
    asking = sum(bool(re.search(r"[?\uff1f\u061f]|__|:\s*$", text)) for text in strings)
    return "question" in spaced_name(field[-1]) or 2 * asking >= len(strings) > 0


def _content_fields(sample: Sample, taken: Collection[Field | None]) -> list[Field]:
    """Return the fields that are content, have no other role, and can be read as text."""
    is_content = content_columns(sample, taken)
    return [
        field
        for field in sample
        if is_content[field[:1]]
        and field not in taken
        and not any(is_nested_bookkeeping(key, list(sample[field])) for key in field[1:])
        and any(value is not None and not isinstance(value, bytes) for value in sample[field])
        and not names_media(field[-1], strings_in(list(sample[field])))
    ]


def _typical_length(values: Sequence[Any]) -> float:
    return float(np.median([len(text) for text in strings_in(list(values))] or [0]))


def _cells(values: Sequence[Any]) -> list[str]:
    return [cell for value in values if value is not None and (cell := as_text(value).strip())]


def _are_shared(ids: Sequence[Any]) -> bool:
    """Whether many rows share each id, which then names a customer or a product, and not a row."""
    cells = _cells(ids)
    is_varied = len(cells) >= _MIN_ROWS_TO_SHARE_IDS and len(set(cells)) > 2
    return is_varied and variety(cells) <= _MAX_CATEGORY_SHARE


def _mostly_repeat(values: Sequence[Any]) -> bool:
    strings = strings_in(list(values))
    return len(strings) >= _MIN_ROWS_TO_SHARE_IDS and variety(strings) < 0.5


def _is_counter(key: str, values: Sequence[Any], *, is_first: bool) -> bool:
    """Whether a column counts the rows: 1, 2, 3, or `q1`, `q2`, `q3`.

    Sizes and floors can rise so too. So it must be named as a counter, or be the first column.
    """
    is_named = re.fullmatch(_COUNTERS, spaced_name(key)) and (is_first or not key.isdigit())
    if not (is_first or is_named):
        return False
    numbers = [re.fullmatch(r"([^\d\s]*)(\d{1,18})", cell) for cell in _cells(values)]
    counts = [(number[1], int(number[2])) for number in numbers if number]
    least = 2 if is_named else _MIN_COUNTED_ROWS
    if len(counts) < max(len(numbers), least) or not is_descriptive(key, values):
        return False
    return all(after == (prefix, at + 1) for (prefix, at), after in pairwise(counts))
