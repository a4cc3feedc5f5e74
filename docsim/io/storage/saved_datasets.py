"""Finding the data sets that Hugging Face's `save_to_disk` has written into a folder.

A `Dataset` is a folder of Arrow shards, with a `state.json` that lists them and a
`dataset_info.json`. A `DatasetDict` has a `dataset_dict.json` that lists such folders, its splits.
Any other file there, such as a cached result of `map`, holds no rows of the data set.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from docsim.errors import DataError
from docsim.io.storage.files import File

SPLITS, STATE, INFO = "dataset_dict.json", "state.json", "dataset_info.json"
_REMEDY = "Save it again, or name the Arrow files to read."


def saved_shards(folder: str, tables: list[File], found: Sequence[File]) -> list[File]:
    """Return a folder's `tables`, with just the listed shards, in order, of each saved data set.

    Each such shard gets its data set's JSON files as `described_by`.
    """
    files = {file.relative: file for file in found}
    roots = {name.removesuffix(it) for name in files for it in (SPLITS, STATE) if _is(name, it)}
    taken: tuple[str, ...] = ()
    for root in sorted(roots):  # an outer folder comes first
        inside = [at for at, file in enumerate(tables) if file.relative.startswith(root)]
        data = [
            tables[at] for at in inside if not tables[at].relative.endswith((SPLITS, STATE, INFO))
        ]
        are_others_wanted = not inside or (data and all(it.suffix != ".arrow" for it in data))
        if root.startswith(taken) or are_others_wanted:
            continue
        if shards := _listed_shards(f"{folder.rstrip('/')}/{root}".rstrip("/"), root, files):
            tables = [*tables[: inside[0]], *shards, *tables[inside[-1] + 1 :]]
            taken += (root,)
    return tables


def read_description(file: File) -> dict[str, Any]:
    """Parse one of a saved data set's JSON files."""
    with file.open() as stored:
        try:
            description = json.loads(stored.read())
        except (ValueError, RecursionError):
            description = None
    if not isinstance(description, dict):
        raise DataError(f"{file.name} is damaged: it is not a JSON object. {_REMEDY}")
    return description


def _is(path: str, name: str) -> bool:
    return path.rpartition("/")[2] == name


def _listed_shards(name: str, root: str, files: Mapping[str, File]) -> list[File]:
    """Return the shards of the data set at `root`, or none if there is no data set."""

    def listed(path: str) -> File:
        if path not in files:
            raise DataError(
                f"{name} is a saved data set that lacks {path.removeprefix(root)}. {_REMEDY}"
            )
        return files[path]

    # As in `load_from_disk`, a Dataset wins over a DatasetDict that was saved to the same folder.
    is_one = root + STATE in files and root + INFO in files
    if not (is_one or root + SPLITS in files):
        return []
    descriptions, shards = [] if is_one else [files[root + SPLITS]], []
    try:
        splits = [] if is_one else read_description(descriptions[0])["splits"]
        for split in [root] if is_one else [f"{root}{split}/" for split in splits]:
            state, info = listed(split + STATE), listed(split + INFO)
            read_description(info)  # so that damage shows before the work, and not after it
            shards += [
                listed(split + it["filename"]) for it in read_description(state)["_data_files"]
            ]
            descriptions += [state, info]
    except (KeyError, TypeError):
        raise DataError(
            f"{name} looks like a saved data set, but does not list its files. {_REMEDY}"
        ) from None
    if not shards:
        raise DataError(f"{name} is a saved data set without rows. Name another input.")
    for shard in shards:
        shard.described_by = descriptions
    return list(dict.fromkeys(shards))
