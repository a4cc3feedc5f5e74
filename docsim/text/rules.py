"""The text rules: which differences between two texts count.

`--help` imports this module, so it must load neither NumPy nor Numba.
"""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from docsim.errors import require_choice
from docsim.options import NORMALIZATIONS
from docsim.text import RULES_VERSION

# The invisible characters: soft hyphen, joiners, byte-order mark and variation selectors.
DROPPED = dict.fromkeys(
    [
        *(0x00AD, 0x034F, 0x200C, 0x200D, 0x2060, 0xFEFF, 0x180B, 0x180C, 0x180D, 0x180F),
        *range(0xFE00, 0xFE10),
        *range(0xE0100, 0xE01F0),
    ]
)

# The marks in these ranges are optional in writing. Those of Indic scripts, Thai and kana are not.
_OPTIONAL_MARKS = [
    (0x0300, 0x036F),  # accents
    (0x0483, 0x0487),  # Cyrillic
    (0x0591, 0x05C7),  # Hebrew
    (0x0610, 0x06ED),  # Arabic
    (0x0898, 0x08FF),  # Arabic
    (0x1AB0, 0x1AFF),  # accents
    (0x1DC0, 0x1DFF),  # accents
    (0xFB1E, 0xFB1E),  # Hebrew
    (0xFE20, 0xFE2F),  # ties, as in romanised titles
]
_TATWEEL = "\u0640"


@dataclass(frozen=True)
class TextRules:
    """The settings that decide a text's tokens. Hashes are comparable only under equal rules.

    Attributes:
        normalize: `standard` folds case and Unicode forms, and ignores symbols. `strict` applies
            NFC only, and makes each symbol a token. `loose` is `standard` without accents and HTML.
        symbols: whether each symbol is a token under `standard` and `loose` too.
        version: 1 keeps the Turkish dotted and dotless i apart, as the stored hashes of
            the first release do.
    """

    normalize: str = "standard"
    symbols: bool = False
    version: int = RULES_VERSION

    def __post_init__(self) -> None:
        require_choice("normalize", self.normalize, NORMALIZATIONS)

    @property
    def is_strict(self) -> bool:
        return self.normalize == "strict"

    @property
    def is_loose(self) -> bool:
        return self.normalize == "loose"

    @property
    def keeps_symbols(self) -> bool:
        return self.symbols or self.is_strict

    def unless(self, normalize: str | None) -> "TextRules":
        """Return the rules that `normalize` names, or these if it is `None` or names the same."""
        return self if normalize in (None, self.normalize) else TextRules(str(normalize))

    def summary(self) -> dict[str, str]:
        """Return the entries for a run's summary, which are none for the default rules."""
        return {} if self.normalize == "standard" else {"normalize": self.normalize}

    def state(self) -> dict[str, Any]:
        """Return what a stored file records under the key `text_rules`."""
        return {"version": self.version, "normalize": self.normalize, "symbols": self.symbols}

    @staticmethod
    def recorded_in(settings: Mapping[str, Any]) -> "TextRules":
        """Read the rules under the key `text_rules`. A missing entry is as in version 1."""
        state = VERSION_1.state() | settings.get("text_rules", {})
        return TextRules(state["normalize"], state["symbols"], state["version"])


STANDARD = TextRules()
VERSION_1 = TextRules(version=1)
"""The rules of stored files and pickles that do not record their own."""


def fold(text: str, rules: TextRules = STANDARD) -> str:
    """Normalise a text's characters. Markup is left to `docsim.text.markup`."""
    if rules.is_strict:
        return unicodedata.normalize("NFC", text)
    folded = unicodedata.normalize("NFKC", text.translate(DROPPED)).casefold()
    if rules.version > 1:
        # Turkish pairs I with the dotless i, and i with the dotted I. Without knowing the
        # language, only one letter for all four lets both of its cases match.
        folded = folded.replace("\u0131", "i").replace("i\u0307", "i")
    if rules.is_loose:
        folded = unicodedata.normalize("NFD", folded).translate(_without_accents())
    # Case folding can take a letter apart, as it does U+0390.
    return unicodedata.normalize("NFKC", folded)


def is_blank(text: str) -> bool:
    """Whether a text holds nothing but white space and invisible characters."""
    return not text.translate(DROPPED).strip()


@cache
def _without_accents() -> dict[int, str | None]:
    """Return a translation table that removes accents from decomposed text in lower case."""
    codes = (code for first, last in _OPTIONAL_MARKS for code in range(first, last + 1))
    marks = [code for code in codes if unicodedata.category(chr(code)) == "Mn"]
    # Unicode does not decompose letters with a stroke.
    strokes = dict(zip(map(ord, "øłđħŧ"), "oldht", strict=True))
    return {**dict.fromkeys([*marks, ord(_TATWEEL)]), **strokes}
