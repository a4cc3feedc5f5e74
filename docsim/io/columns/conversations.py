"""Conversations and instruction data, whose content is spread over several fields.

Comparing one such field alone removes rows that only share a prompt or a title. So the text is all
the content, in the order of a dialogue, which makes one exchange the same text in every layout.
"""

import ast
import json
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from docsim.core.lazy import lazy_pattern
from docsim.core.monitor import warn
from docsim.errors import DataError
from docsim.io.columns.fields import (
    LISTS,
    Field,
    Sample,
    is_prose,
    items_of,
    listed_fields,
    plain_name,
    strings_in,
)

ROLE_KEYS = ("role", "from", "speaker", "sender", "author")
CONTENT_KEYS = (
    *("reasoning_content", "thinking", "content", "value", "text", "parts", "message", "utterance"),
    *("tool_calls", "function_call", "function", "arguments"),
    *("messages", "context", "qas", "question", "answers", "input", "output"),
)
"""The keys under which a turn, one of its parts, or a SQuAD paragraph holds words of the text.

Saved indexes hold texts that were composed by this list, so it is fixed. What lies under any other
key is not lost: `docsim.io.contents` reads it for the check of conflicts.
"""

SYSTEM_ROLES = frozenset(["system", "developer", "tools", "available_tools"])
_SAME_ROLES = (
    frozenset(["user", "human", "prompter"]),
    frozenset(["assistant", "gpt", "chatgpt", "model", "bot", "ai"]),
    frozenset(["system", "developer"]),
    frozenset(["tool", "function", "observation"]),
)

CONVERSATIONS = ("messages", "conversations", "conversation")
_REQUESTS = ("instruction", "prompt", "question", "query", "problem", "input", "inputs")
_PASSAGES = ("context", "passage", "paragraph", "story", "article", "document", "body", "content")
_CHOICES = ("choices", "options")
_RESPONSES = (
    *("output", "outputs", "response", "responses", "completion", "completions", "solution"),
    *("answer", "answers", "targets", "instances", "chosen", "rejected"),
)
_PARAGRAPHS = "paragraphs"
_DIALOGUE_ORDER = (
    "history",
    *_REQUESTS,
    *_PASSAGES,
    *_CHOICES,
    *CONVERSATIONS,
    _PARAGRAPHS,
    *_RESPONSES,
)
# Fields that later records may have, though the sample lacks them. None of them could be metadata.
_LATE_NAMES = (
    *("instruction", "prompt", "question", "input", "context", *CONVERSATIONS),
    *("output", "response", "completion", "answer", "chosen", "rejected"),
)
# A usual name with a prefix or suffix: `response_a` or `chosen_response`, but not `prompt_id`.
_VARIANT = lazy_pattern(
    r"(?:(?:chosen|rejected|(?:non_)?preferred|canonical|correct|best|final|long|short)_)?"
    r"(?P<name>[a-z]+?)(?:_?\d|_[a-z]|_text|_title|_body|_content)?"
)
_MEDIA = lazy_pattern(r"(image|img|video|audio)s?(_(url|path|file|name))?")
_MEDIA_PARTS = ("url", "path", "bytes", "data")
_NOT_CONTENT = lazy_pattern(r"system|sys_|tool|function|schema|meta|source|licen[cs]e|title|note")
_ENCODED_TURNS = lazy_pattern(r"""\s*\[\s*\{\s*["'](?:role|from|content|value)["']\s*:""")
_ENCODED_ROLE = r"""["'](?:role|from)["']\s*:\s*["'](\w+)"""

# Rows that share a passage twice as long as the rest of each have a similarity of a half.
_MIN_PASSAGE_RATIO = 2
_MAX_PASSAGES_PER_QUESTION = 0.9
_FULL_SAMPLE = 100


def choose_fields(place: str, sample: Sample, taken: Collection[Field | None]) -> list[Field]:
    """Return the fields that hold a conversation or instruction data, and announce the choice.

    The result is empty for other data. `taken` are the fields that already have another role.
    """
    fields = _content_fields(sample, taken)
    if not fields:
        return []
    shared = _shared_passages(fields, sample)
    prose = [field for field, values in sample.items() if field not in taken and is_prose(values)]
    fields = [field for field in _with_long_prose(fields, prose, sample) if field not in shared]
    message = f"{place}: taking the text from {listed_fields(fields)}"
    if any(holds_turns(sample[field]) for field in fields):
        message += ", without system turns"
    if media := media_fields(sample):
        message += f", with a hash of {listed_fields(media)}"
    if shared:
        message += f", and not from {listed_fields(shared)}, which many questions share"
    unread = [
        field
        for field, values in sample.items()
        if len(field) == 1 and field not in (*fields, *media, *shared, *taken)
        if any(len(text.split()) > 1 for text in strings_in(list(values)))
    ]
    message += f"; {listed_fields(unread)} will be no part of it" if unread else ""
    warn(f"{message}. If wrong, set `--text`.")
    return fields


def _content_fields(sample: Sample, taken: Collection[Field | None]) -> list[Field]:
    """Return the fields of a conversation, or of a request and its response, in dialogue order."""
    free = {field: values for field, values in sample.items() if field not in taken}
    chats = [field for field, values in free.items() if _is_conversation(field, values)]
    named = [
        field
        for field, values in free.items()
        if _usual_name(field) in _DIALOGUE_ORDER
        and (_has_text(values) or _has_objects(field, sample))
        if not any(field[:end] in sample for end in range(1, len(field)))  # within a list
    ]
    names = set(map(_usual_name, named))
    is_exchange = not names.isdisjoint(_REQUESTS) and not names.isdisjoint(_RESPONSES + _CHOICES)
    is_squad = any(field[:2] == (_PARAGRAPHS, "qas") for field in sample)
    if not (chats or is_exchange or is_squad or {"chosen", "rejected"} <= names):
        return []
    return sorted({*chats, *named}, key=_place_in_dialogue)


def _with_long_prose(
    fields: Sequence[Field], prose: Sequence[Field], sample: Sample
) -> list[Field]:
    """Add each prose field that is longer than all of `fields`, such as the `code` to be judged."""
    if not all(isinstance(value, str | None) for field in fields for value in sample[field]):
        return list(fields)
    rest = sum(_typical_length(sample[field]) for field in fields)
    bulk = [
        field
        for field in prose
        if len(field) == 1 and not _NOT_CONTENT.search(plain_name(field[0]))
        if _typical_length(sample[field]) > rest and len(set(strings_in(list(sample[field])))) > 1
    ]
    return sorted({*fields, *bulk}, key=_place_in_dialogue)


def _shared_passages(fields: Sequence[Field], sample: Sample) -> list[Field]:
    """Return the passages that many questions share, which would make those rows look alike."""
    questions = [field for field in fields if _usual_name(field) in _REQUESTS]
    passages = [field for field in fields if _usual_name(field) in _PASSAGES]
    if not questions:
        return []
    rest = sum(_typical_length(sample[field]) for field in fields if field not in passages)
    # SQuAD asks several questions of each passage, even if shuffling hides that from a sample.
    is_squad = any(_usual_name(field) == "answers" for field in fields)

    def is_shared(field: Field) -> bool:
        if is_squad and len(sample[field]) >= _FULL_SAMPLE:
            return True
        texts = strings_in(list(sample[field]))
        asked = set(strings_in(list(sample[questions[0]])))
        most = _MAX_PASSAGES_PER_QUESTION * min(len(asked), len(texts))
        return len(set(texts)) <= most

    return [
        field
        for field in passages
        if _typical_length(sample[field]) >= _MIN_PASSAGE_RATIO * rest and is_shared(field)
    ]


def with_late_fields(
    fields: Sequence[Field], sample: Sample, taken: Collection[Field | None]
) -> list[Field]:
    """Add the usual content fields that the sample lacks, since later records may have them."""
    seen = {field[0] for field, values in sample.items() if any(it is not None for it in values)}
    late = [(name,) for name in _LATE_NAMES if name not in seen and (name,) not in taken]
    return sorted({*fields, *late}, key=_place_in_dialogue)


def media_fields(sample: Sample) -> list[Field]:
    """Return the fields that name or hold images, sounds or videos."""

    def is_media(field: Field) -> bool:
        name = field[-2] if len(field) > 1 and field[-1] in _MEDIA_PARTS else field[-1]
        is_leaf = not any(other[: len(field)] == field for other in sample if other != field)
        return bool(_MEDIA.fullmatch(plain_name(name))) and is_leaf

    return list(filter(is_media, sample))


def media_in(value: Any) -> list[str]:
    """Return the name or digest of each image, sound or video in a value, skipping plain turns."""
    if isinstance(value, bytes):
        import hashlib

        return [hashlib.sha256(value).hexdigest()]
    if isinstance(value, str):
        return [value] if value else []
    items = (
        item for item in items_of(value) if not isinstance(item, str) or _is_url_or_file_name(item)
    )
    return [name for item in items for name in media_in(item)]


def same_roles(role: str) -> Collection[str]:
    """Return the synonyms of a role, itself included: `user` is also `human`."""
    return next((roles for roles in _SAME_ROLES if role in roles), [role])


def holds_turns(values: Sequence[Any]) -> bool:
    """Whether a field's values are lists of turns, each with a role and content."""
    turns = [turn for value in values for turn in turns_in(decoded(value))]
    return 2 * sum(map(_is_turn, turns)) > len(turns)


def turns_in(value: Any) -> list[Any]:
    """Return the items of a list, or of its lists, as where turns are grouped in rounds."""
    return [it for item in items_of(value) for it in (item if isinstance(item, LISTS) else [item])]


def holds_encoded_turns(values: Sequence[Any]) -> bool:
    return any(isinstance(value, str) and _ENCODED_TURNS.match(value) for value in values)


def decoded(value: Any) -> Any:
    """Parse turns that were stored in a string, as JSON or as pandas writes them to CSV.

    Any other value is returned unchanged.
    """
    if isinstance(value, str) and _ENCODED_TURNS.match(value):
        for decode in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
                return decode(value.strip())
    return value


def as_chat(row: Any) -> Any:
    """Wrap a bare list of turns in a record, under `messages`. Other rows are unchanged."""
    return {"messages": row} if isinstance(row, LISTS) else row


def require_turns(place: str, are_turns: bool) -> None:
    """Raise if an input's rows are lists but not conversations. Skipping would leave no row."""
    if not are_turns:
        raise DataError(
            f"Each row of {place} is a list, and not one of turns with a role and content. Make "
            'each row a text, or give its values names, as in {"id": ..., "text": ...}.'
        )


def _is_conversation(field: Field, values: Sequence[Any]) -> bool:
    if plain_name(field[-1]) in CONVERSATIONS:
        return holds_turns(values) or holds_encoded_turns(values)
    # Comments have an author and a text too, so under another name the roles must be a chat's.
    turns = [turn for value in values for turn in turns_in(decoded(value)) if _is_turn(turn)]
    roles = {str(turn.get(key)).casefold() for turn in turns for key in ROLE_KEYS}
    # The sample of a CSV file has only the start of each cell, which cannot be decoded.
    starts = (value for value in values if holds_encoded_turns([value]))
    roles.update(role.casefold() for start in starts for role in re.findall(_ENCODED_ROLE, start))
    return len(field) == 1 and not roles.isdisjoint(_SAME_ROLES[0] | _SAME_ROLES[1])


def _is_url_or_file_name(text: str) -> bool:
    return bool(re.match(r"(data:|\w+://)", text) or re.search(r"\.\w{3,4}$", text[-5:]))


def _is_turn(turn: Any) -> bool:
    if not isinstance(turn, Mapping):
        return False
    return any(key in turn for key in ROLE_KEYS) and any(key in turn for key in CONTENT_KEYS)


def _usual_name(field: Field) -> str | None:
    """Return a field's name without prefix or suffix. `answers.text` counts as `answers`."""
    if len(field) > 2 or (len(field) == 2 and field[1] not in ("text", "content", "value")):
        return None
    variant = _VARIANT.fullmatch(plain_name(field[0]))
    return variant["name"] if variant else None


def _place_in_dialogue(field: Field) -> tuple[int, Field]:
    name = _usual_name(field)
    return _DIALOGUE_ORDER.index(name if name in _DIALOGUE_ORDER else CONVERSATIONS[0]), field


def _has_text(values: Sequence[Any]) -> bool:
    """Whether any value has a string. Empty ones count: most rows of Alpaca have no `input`."""
    return any(isinstance(value, str) or strings_in(value) for value in values)


def _has_objects(field: Field, sample: Sample) -> bool:
    return any((*field, key) in sample for key in CONTENT_KEYS)


def _typical_length(values: Sequence[Any]) -> float:
    """Return the median length of a field's text.

    Only the first of several answers counts, since the others mostly repeat it.
    """
    return float(np.median([len("".join(strings_in(value)[:1])) for value in values] or [0]))
