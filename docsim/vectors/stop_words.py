"""Stop words: the words that a representation leaves out."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, strings_from_list
from docsim.errors import DataError, UsageError
from docsim.text.hashes import hash_words
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import tokenize

StopWordsOption = str | os.PathLike[str] | Iterable[str] | None

# Grammatical words only. Negations stay, since they change what a short text means; so does the
# `t` that the tokeniser leaves of "n't".
_ENGLISH = {
    "determiners": "a an the this that these those each every either both some any such all other",
    "pronouns": "i me my mine myself we us our ours ourselves you your yours yourself yourselves "
    "he him his himself she her hers herself it its itself they them their theirs themselves",
    "question words": "who whom whose which what when where why how",
    "auxiliaries": "be am is are was were been being have has had having do does did doing "
    "will would shall should can could may might must",
    "contractions": "s m re ve ll d don doesn didn isn aren wasn weren hasn haven hadn "
    "wouldn shouldn couldn",
    "prepositions": "of to in on at by for from with about as into onto upon over under between "
    "among through during within via per",
    "conjunctions": "and or but so if then than because while although though whether",
    "adverbs": "there here also just very too quite rather thus however",
}


class StopWords(NamedTuple):
    """Tokens under the text rules, in alphabetical order, and their hashes."""

    words: list[str]
    hashes: Array


def load_stop_words(option: StopWordsOption, rules: TextRules = STANDARD) -> StopWords:
    """What `english`, `none`, a file of words or a list of words stands for.

    Where case counts, a word in lower case also stands for `Word` and `WORD`.
    """
    if option is None or isinstance(option, str | os.PathLike):
        entries = _named_list(option)
    else:
        entries = list(option) if isinstance(option, Iterable) else [option]
        if not all(isinstance(entry, str) for entry in entries):
            raise UsageError(
                "`--stop-words` must be english, none, a file or a list of words; "
                f"got {option!r:.60}."
            )
    if not entries:
        return StopWords([], np.empty(0, np.uint64))
    if rules.is_strict:
        lower = [word for entry in entries for word in entry.split() if word.islower()]
        entries = [*entries, *map(str.capitalize, lower), *map(str.upper, lower)]
    tokens = tokenize(strings_from_list([" ".join(entries)]), rules)
    return StopWords(sorted(set(tokens.words(0))), np.unique(hash_words(tokens).values))


def _named_list(name: str | os.PathLike[str] | None) -> list[str]:
    if name is None or name == "none":
        return []
    if name == "english":
        return list(_ENGLISH.values())
    path = Path(name).expanduser()
    if not path.is_file():
        raise UsageError(
            f"`--stop-words` must be english, none or a file of words; there is no file {name}."
        )
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError as error:
        raise DataError(f"{name} is not UTF-8 ({error.reason}). Save it as UTF-8.") from None
    return [line for line in lines if not line.lstrip().startswith("#")]
