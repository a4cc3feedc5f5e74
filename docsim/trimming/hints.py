"""The `hints` of a summary: signs that another unit or a least length would suit the texts."""

from collections.abc import Iterator, Mapping
from typing import Any

from docsim.options import as_words, for_call, for_shell
from docsim.trimming.cuts import Findings
from docsim.trimming.repeats import FEW_WORDS, Unit

_MAX_DIVIDED_SHARE = 0.1  # a few stray blank lines do not make a corpus of paragraphs
_FINE_UNIT = "words:10"


def find_hints(found: Findings, unit: Unit) -> list[dict[str, Any]]:
    """Return each hint as its `kind`, its `reason` in words, and the `options` to try."""
    hints = () if unit.kind == "word" else _hints(found, unit)
    return [dict(zip(("kind", "reason", "options"), hint, strict=True)) for hint in hints]


def _hints(found: Findings, unit: Unit) -> Iterator[tuple[str, str, dict[str, Any]]]:
    tally, has_cuts = found.tally, len(found.cuts) > 0
    if unit.min_words is None and (short := int(found.cuts["short"].sum())):
        subject = f"1 cut {unit.kind} has" if short == 1 else f"{short:,} cut {unit.kind}s have"
        reason = f"{subject} under {FEW_WORDS} words, and may repeat by chance"
        yield "short", reason, {"min_words": FEW_WORDS}
    if not tally.texts or tally.divided > _MAX_DIVIDED_SHARE * tally.texts:
        return
    texts = "most texts" if tally.divided else "the texts"
    if tally.only_lines > (tally.texts / 2 if has_cuts else 0):
        yield "unit", f"{texts} have no blank lines, so each is one paragraph", {"unit": "line"}
    elif not has_cuts and unit.min_words is None:
        reason = f"{texts} have no line breaks, so each is one {unit.kind}"
        yield "unit", reason, {"unit": _FINE_UNIT}


def for_the_shell(hint: Mapping[str, Any]) -> str:
    """Return a hint in words, with its options as flags."""
    return f"{for_shell(as_words(hint['options']))}: {hint['reason']}"


def for_python(hint: Mapping[str, Any]) -> str:
    """Return a hint in words, with its options as keywords."""
    return f"{for_call(hint['options'])}: {hint['reason']}"
