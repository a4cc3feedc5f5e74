"""The warning for references whose text joins several columns, with the `--text` that avoids it."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from docsim.core.monitor import warn
from docsim.io import Corpus, Shard
from docsim.io.columns.fields import field_name, listed
from docsim.io.columns.selection import absent_from
from docsim.io.inputs import in_few_words


class _FileColumns(NamedTuple):
    """The columns that a file's text should be taken from, and all that it has."""

    wanted: tuple[str, ...]
    present: tuple[str, ...]


def warn_of_joined_reference(corpus: Corpus, reference: Corpus) -> None:
    """Warn if docsim has joined several columns in any file of the reference.

    A test question often leaks without its answer, and is then too little of the two joined.
    """
    shards = reference.whole_shards()
    joined = [shard for shard in shards if len(_text_names(shard)) > 1]
    if not joined or reference.settings.text:
        return
    where, names = "`--against`", _text_names(joined[0])
    if len(shards) > 1:
        where = f"{in_few_words([it.source.name for it in joined])} in {where}"
    others = " or other columns" * any(_text_names(shard) != names for shard in joined)
    questions = listed(list(dict.fromkeys(_text_names(shard)[0] for shard in joined)))
    files = [
        _FileColumns(_text_names(shard)[:most], tuple(shard.column_names))
        for side, most in ((joined + shards, 1), (corpus.whole_shards(), None))
        for shard in side
        if shard.column_names
    ]
    values = _text_option(list(dict.fromkeys(files)))
    remedy = f"set `--text` to {'each of ' * (len(values) > 1)}{', '.join(map(repr, values))}"
    if not values:
        remedy = "give `--against` a copy without the other columns"
    warn(
        f"The texts of {where} join {listed(names)}{others}, so a row that holds only one of these "
        f"may stay. To look for {questions} alone, {remedy}."
    )


def _text_names(shard: Shard) -> tuple[str, ...]:
    return tuple(map(field_name, shard.selection.sampled_texts))


def _text_option(files: Sequence[_FileColumns]) -> list[str]:
    """Return the values of `--text` that pick each file's wanted columns; none if nothing does.

    A later column is left out if the references have it too, as they may have an `answer`.
    """
    most = max(len(file.wanted) for file in files)
    values = [_alternatives(files, place) for place in range(most)]
    return [value for value in values if value] if values[0] else []


def _alternatives(files: Sequence[_FileColumns], place: int) -> str | None:
    """Return a name `a|b` that means each file's wanted column at `place`, or else its last.

    A file takes the first name that it has, so its own must come before its other columns.
    """
    own = [file.wanted[: place + 1][-1] for file in files]
    earlier: dict[str, list[str]] = {name: [] for name in own}
    for file, name in zip(files, own, strict=True):
        for other in earlier.keys() - {name, *absent_from(file.present, list(earlier))}:
            earlier[other].append(name)
    try:
        return "|".join(TopologicalSorter(earlier).static_order())
    except CycleError:
        return None
