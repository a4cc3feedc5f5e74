"""The columns that a user has named, which an index remembers for later inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from docsim.core.monitor import warn
from docsim.io.columns.fields import Sample, alternatives, field_name, plain_name, split_selectors
from docsim.io.columns.selection import Request, Selection, select
from docsim.io.options import Settings


class ColumnNames(NamedTuple):
    """Empty where a column was left to be found."""

    text: tuple[str, ...] = ()
    id: str | None = None
    label: str | None = None

    @staticmethod
    def of(settings: Settings) -> "ColumnNames":
        return ColumnNames(settings.text, settings.id, settings.label)

    def in_role(self, role: str) -> tuple[str, ...]:
        """The names for `text`, `id` or `label`: any number for the first, else one or none."""
        name = getattr(self, role)
        return self.text if role == "text" else (name,) if name else ()


def absent_from(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    """The given names that mean none of these columns."""
    present = set(map(plain_name, columns))

    def meanings(name: str) -> list[str]:
        choices = alternatives(name)
        return [*choices, *(split_selectors(choice)[0] for choice in choices)]

    return [name for name in names if present.isdisjoint(map(plain_name, meanings(name)))]


def select_remembered(
    place: str,
    sample: Sample,
    settings: Settings,
    request: Request,
    remembered: ColumnNames,
    *,
    fixed: bool,
) -> Selection:
    """Like `select`, but a column that is not named is the remembered one, if the input has it."""
    present = [".".join(field) for field in sample]
    usable: dict[str, Any] = {}
    lacking = {}
    for role, value in remembered._asdict().items():
        if value and not getattr(settings, role):
            if absent := absent_from(present, remembered.in_role(role)):
                lacking[role] = absent[0]
            else:
                usable[role] = value
    selection = select(place, sample, replace(settings, **usable), request, fixed=fixed)
    found = {"text": selection.sampled_texts[0], "id": selection.id, "label": selection.label}
    for role, name in lacking.items():
        if (field := found[role]) and len(sample) > 1:
            warn(
                f"{place} lacks the column {name!r} that the index was built from, so the {role} "
                f"is taken from {field_name(field)!r}. If wrong, set `--{role}`."
            )
    return replace(selection, stand_ins=frozenset(role for role in lacking if found[role]))
