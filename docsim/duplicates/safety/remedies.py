"""The `warnings` of a summary: each `Finding` in words, and the options that remedy it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from docsim.cluster.constraints import RuleColumns
from docsim.core.arrays import Array
from docsim.core.lazy import light_dataclass
from docsim.methods import MethodSpec
from docsim.options import as_words, flag_of, for_call, for_shell

# Under this probability, about one of the learned model's matches in four is no duplicate.
MIN_SURE_PROBABILITY = 0.7
_EXCERPT_LENGTH, _LEAD_LENGTH = 60, 20

Options = Mapping[str, Any]
"""The keywords of `dedupe` that a remedy sets. None marks a keyword to leave out."""

# For each kind of finding: the fault of one row, and the fault of several.
_WORDING = {
    "columns": (
        "differs from its {other} row in {columns}",
        "differ from their {other} row in {columns}",
    ),
    "details": (
        "differs from its {other} row in {columns}, which its long text outweighs",
        "differ from their {other} row in {columns}, which their long text outweighs",
    ),
    "label": (
        "differs from its {other} row in the label {columns}",
        "differ from their {other} row in the label {columns}",
    ),
    "folder": (
        "lies in another sub-folder than its {other} row, which matters if folders are labels",
        "lie in another sub-folder than their {other} row, which matters if folders are labels",
    ),
    "key": (
        "has the key of its {other} row but other words, as the chapters of a book may",
        "have the key of their {other} row but other words, as the chapters of a book may",
    ),
    "template": (
        "matches through text that many rows share, such as a template",
        "match through text that many rows share, such as a template, and differ in the rest",
    ),
    "numbers": (
        "differs from its {other} row mainly in numbers",
        "differ from their {other} row mainly in numbers",
    ),
    "unsure": (
        "is a match that the model is unsure of",
        "are matches that the model is unsure of",
    ),
    "longer": (
        "holds its {other} row and is more than twice as long",
        "hold their {other} row and are more than twice as long",
    ),
    "chain": (
        "shares little with its {other} row, and is tied to it by other rows",
        "share little with their {other} row, and are tied to it by other rows",
    ),
}
# The words that introduce a remedy, for the kinds that have their own.
_PURPOSES = {
    "columns": "To compare that too, use",
    "unsure": "docsim review asks you about such pairs. To remove only surer matches, use",
    "longer": "To remove the shorter one instead, use",
}
_FIXED_REMEDIES: dict[str, Options] = {
    "columns": {"conflicts": "check"},
    "key": {"conflicts": "check", "key": None},  # an equal DOI then counts beside a like title
    "unsure": {"threshold": MIN_SURE_PROBABILITY},
    "longer": {"keep": "longest"},
    "chain": {"linkage": "direct", "keep": "longest"},
}
IGNORE_CONFLICTS: Options = {"conflicts": "ignore"}
ALTERNATIVE = "A trained model tells most such rows from true duplicates: try"


class Removals(NamedTuple):
    """The removed rows and their kept rows, numbered through the reference and then the input."""

    kept: Array
    removed: Array
    similarity: Array
    is_inexact: Array  # whether the two texts differ in their words
    sizes: Array  # the bytes of both texts


class Finding(NamedTuple):
    """Some sampled matches that look wrong for one reason."""

    kind: str
    matches: list[int]  # positions in `Removals`; the first is the example
    sampled: int
    population: int
    example: tuple[str, str]  # the kept and the removed row's text or value
    columns: Sequence[str] = ()


@light_dataclass
class Advisor:
    """A run's settings, from which it words each finding and works out a remedy."""

    matches: Removals
    spec: MethodSpec
    linkage: str
    columns: Sequence[Sequence[str]]  # the names of each input's
    id_of: Callable[[int], Any]
    has_reference: bool
    rules: RuleColumns

    def warning(self, finding: Finding) -> dict[str, Any]:
        """Return a finding as an entry of the summary's `warnings`, in JSON's types."""
        first = finding.matches[0]
        is_estimate = finding.sampled < finding.population
        kept, removed = excerpts(*finding.example)
        warning = {
            "kind": finding.kind,
            "rows": round(len(finding.matches) * finding.population / finding.sampled),
            "sample": finding.sampled if is_estimate else None,
            "columns": list(finding.columns),
            "example": {
                "id": self.id_of(int(self.matches.removed[first])),
                "duplicate_of": self.id_of(int(self.matches.kept[first])),
                "removed": removed,
                "kept": kept,
            },
            "against": self.has_reference,
            "options": self._remedy(finding),
            "alternative": self._alternative(finding),
        }
        return warning | {"message": message(warning, as_flags)}

    def _alternative(self, finding: Finding) -> dict[str, Any] | None:
        """Return the options that switch to `learned`, or None if that would not help.

        A higher threshold also loses true duplicates, which the model can often tell apart.
        """
        helps = finding.kind in ("template", "numbers") and self.spec.method.is_jaccard
        unsuitable = [*self.spec.options, *["shingle"] * (self.spec.shingle != "auto")]
        is_tuned = self.spec.threshold != self.spec.method.threshold
        unsuitable += ["threshold"] * is_tuned + ["rerank", "max_distance"] * bool(self.spec.rerank)
        return {"method": "learned", **dict.fromkeys(unsuitable)} if helps else None

    def _remedy(self, finding: Finding) -> dict[str, Any]:
        """Return the options under which a finding's rows stay, or `{}` if none would do that."""
        method = self.spec.method
        if finding.kind in _FIXED_REMEDIES:
            return dict(_FIXED_REMEDIES[finding.kind])
        if finding.kind in ("label", "folder", "details"):
            if not all(name in own for own in self.columns for name in finding.columns):
                return {}
            return {"within": list(dict.fromkeys([*self.rules.within, *finding.columns]))}
        options: dict[str, Any] = {}
        if method.verbatim:
            return options
        highest = float(self.matches.similarity[finding.matches].max())
        # Vectors may not capture the difference.
        if method.kind == "vectors" and (finding.kind != "template" or highest >= 1):
            options |= {"method": "jaccard", **dict.fromkeys(self.spec.options)}
        if finding.kind == "template":
            options["threshold"] = _threshold_above(max(highest, self.spec.threshold))
        else:
            options["threshold"] = 1.0
        if self.linkage == "connected" and (
            options.get("threshold") != 1 or method.share_of == "shorter"
        ):
            options["linkage"] = "direct"
        return options


def message(warning: Mapping[str, Any], spell: Callable[[Options], str]) -> str:
    """Return a warning's whole text. `spell` is `as_flags` for the shell, or `as_keywords`."""
    example, other = warning["example"], other_role(warning)
    options = warning.get("alternative")
    alternative = f"{ALTERNATIVE} {spell(options)}. " if options else ""
    return (
        f"{headline(warning)} For example, row {_quoted(example['id'])} has "
        f"{_quoted(example['removed'])} where {other} row {_quoted(example['duplicate_of'])} has "
        f"{_quoted(example['kept'])}. {alternative}{purpose(warning)} {spell(warning['options'])}."
    )


def headline(warning: Mapping[str, Any]) -> str:
    """Return a warning's first sentence: how many removals look wrong, and why."""
    rows, sample = warning["rows"], warning["sample"]
    *others, last = [*map(_quoted, warning["columns"])] or [""]
    columns = f"{', '.join(others)} or {last}" if others else last
    cause = _WORDING[warning["kind"]][rows != 1].format(other=other_role(warning), columns=columns)
    count = f"{rows:,} removed row{'s' * (rows != 1)}"
    if sample is None:
        return f"{count} {cause}."
    return f"About {count} {cause} (estimated from a sample of {sample:,})."


def purpose(warning: Mapping[str, Any]) -> str:
    """Return the words that introduce a warning's options, such as "To keep such rows, use"."""
    kind, options = warning["kind"], warning["options"]
    if not options:
        return "To list each removed row with its match, and judge them yourself, use"
    if "within" in options:
        return "To keep the rows that differ there, use"
    return _PURPOSES.get(kind, "To keep such rows, use")


def held_back_wording(summary: Mapping[str, Any]) -> tuple[str, str]:
    """Return the sentence that counts what conflicts held back, and the words before its remedy."""
    count = summary["held_back"]
    thing, verb = ("pair", "list") if "pairs" in summary else ("row", "remove")
    verb = "link" if "links" in summary else verb
    subject = f"{count:,} {thing}{'s' * (count > 1)}"
    return (
        f"{subject} held back: the texts match, but a field says something else.",
        f"To {verb} {'them' if count > 1 else 'it'} too, use",
    )


def conflict_in_words(example: Mapping[str, Any]) -> str:
    """Return a summary's `held_back_example` as a sentence."""
    field, id, value, other, other_value = (
        _quoted(example[name]) for name in ("field", "id", "value", "other", "other_value")
    )
    return f"In {field}, row {id} has {value} where row {other} has {other_value}."


def other_role(warning: Mapping[str, Any]) -> str:
    """Return the word for the row that a removed row matched: "kept" or "reference"."""
    return "reference" if warning["against"] else "kept"


def as_flags(options: Options) -> str:
    """Spell a remedy as shell flags. An empty one becomes the flag that lists the matches."""
    if not options:
        return "--clusters FILE.csv"
    values = {name: f"{it:g}" if isinstance(it, float) else it for name, it in options.items()}
    flags = for_shell(as_words(values))
    unwanted = [flag_of(name) for name, value in options.items() if value is None]
    return f"{flags} without {' and '.join(unwanted)}" if unwanted else flags


def as_keywords(options: Options) -> str:
    """Spell a remedy as Python keywords. An empty one becomes the call that lists the matches."""
    return for_call(options) or "to_arrow()"


def _threshold_above(similarity: float) -> float:
    """Return a threshold halfway from `similarity` to 1, rounded up to a hundredth.

    The margin is needed because rows that then stay can be closer to each other than to a kept row.
    """
    return min(1.0, math.ceil(round(50 * (1 + similarity), 6)) / 100)


def excerpts(a: str, b: str) -> tuple[str, str]:
    """Excerpt two texts, from a little before the first letter or digit that differs."""
    texts = [" ".join(text.split()) for text in (a, b)]
    letters = (((at, c.lower()) for at, c in enumerate(text) if c.isalnum()) for text in texts)
    starts = 0, 0
    for (in_a, letter_a), (in_b, letter_b) in zip(*letters, strict=False):
        starts = in_a, in_b
        if letter_a != letter_b:
            break
    return _excerpt(texts[0], starts[0]), _excerpt(texts[1], starts[1])


def _excerpt(text: str, difference: int) -> str:
    start = 0
    if len(text) > _EXCERPT_LENGTH and difference > _LEAD_LENGTH:
        start = difference - _LEAD_LENGTH
        start = text.find(" ", start, difference) + 1 or start
    end = start + _EXCERPT_LENGTH
    return "…" * (start > 0) + text[start:end].rstrip() + "…" * (end < len(text))


def _quoted(value: Any) -> str:
    """Quote a user's value, escaping what looks like a flag, since messages respell flags."""
    return repr(value[:100] if isinstance(value, str) else value).replace("`--", "\\x60--")
