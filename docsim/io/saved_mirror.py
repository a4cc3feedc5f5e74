"""Mirroring or splitting a data set that `save_to_disk` wrote, so that `load_from_disk` opens it.

That takes shards in Arrow's stream format, and JSON files that agree with them.
"""

import hashlib
import json
import posixpath
import re
from collections.abc import Mapping, Sequence
from typing import IO, Any, NamedTuple

import pyarrow as pa

from docsim.core.monitor import warn
from docsim.io.arrow import compacted
from docsim.io.destinations import Staging, mirrored_path
from docsim.io.formats.conversion import conformed_tables
from docsim.io.shards import Kept
from docsim.io.storage.compression import Unclosed
from docsim.io.storage.files import File
from docsim.io.storage.saved_datasets import INFO, SPLITS, STATE, read_description

# The Arrow types that a `Value` feature can name, and the library's names where they differ.
_VALUE_TYPE = re.compile(r"null|bool|u?int\d+|float|double|(large_)?string")
_VALUE_NAMES = {"float": "float32", "double": "float64"}
ONLY_SHARD = "data-00000-of-00001.arrow"
"""The name of the shard in each part of a data set that is split."""


class WrittenShard(NamedTuple):
    """The rows, the bytes and a hash of one shard of an output."""

    rows: int
    size: int
    digest: bytes


class _HashedStream(Unclosed):
    """A stream that hashes what is written to it."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.hash = hashlib.sha256()

    def write(self, data: Any) -> int:
        self.hash.update(data)
        return super().write(data)


def write_shard(file: IO[bytes], kept: Kept) -> WrittenShard:
    """Write the kept rows of one shard. It is written even if there are none."""
    stream, rows = _HashedStream(file), 0
    with conformed_tables(kept) as (schema, tables), pa.ipc.new_stream(stream, schema) as writer:
        for table in filter(len, tables):
            writer.write_table(compacted(table))
            rows += len(table)
        if not rows:  # the library cannot cast a shard that has no batch
            columns = [pa.nulls(0, field.type) for field in schema]
            writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=schema))
    return WrittenShard(rows, stream.tell(), stream.hash.digest())


def write_descriptions(
    staging: Staging, folder: str, written: Mapping[File, WrittenShard], added: pa.Schema | None
) -> None:
    """Write the JSON files of the data sets whose shards were written. `added` are new columns."""
    by_dataset: dict[File, list[File]] = {}
    for shard in written:
        by_dataset.setdefault(shard.described_by[0], []).append(shard)
    for shards in by_dataset.values():
        files = {file.relative: file for file in shards[0].described_by}
        contents = {path: read_description(file) for path, file in files.items()}
        splits = [posixpath.dirname(it) for it in files if posixpath.basename(it) == STATE]
        by_name = {}
        for split in splits:
            state = contents[posixpath.join(split, STATE)]
            own = [written[it] for it in shards if posixpath.dirname(it.relative) == split]
            is_in_dict = len(files) > 2
            by_name[posixpath.basename(split) if is_in_dict else state.get("_split")] = own
            _update_state(state, own, added)
        for split in splits:
            _update_info(contents[posixpath.join(split, INFO)], by_name, added)
        for path, file in files.items():
            with staging.open(mirrored_path(folder, file)) as output:
                output.write(json.dumps(contents[path], indent=2).encode())


def is_one_saved_dataset(files: Sequence[File]) -> bool:
    """Return whether files are shards of saved data sets with equal features. Warn if unequal."""
    if not files or not all(file.described_by for file in files):
        return False
    infos = {it for file in files for it in file.described_by if it.relative.endswith(INFO)}
    first, *others = (read_description(info).get("features") for info in infos)
    if differ := any(features != first for features in others):
        warn(
            "The saved splits differ in their features, so the parts are plain Arrow files, which "
            "load_from_disk cannot open. Cast the splits alike, or name one split's folder."
        )
    return not differ


def descriptions_of_parts(folder: str, names: Sequence[str]) -> list[str]:
    """Return the paths of the JSON files that `write_parts` writes."""
    inside = [SPLITS, *(f"{name}/{file}" for name in names for file in (STATE, INFO))]
    return [f"{folder.rstrip('/')}/{path}" for path in inside]


def write_parts(staging: Staging, folder: str, source: File, parts: Mapping[str, Kept]) -> None:
    """Write a `DatasetDict` whose splits are the parts, described like the shard `source`."""
    contents: list[dict[str, Any]] = [{"splits": list(parts)}]
    for name, kept in parts.items():
        with staging.open(f"{folder.rstrip('/')}/{name}/{ONLY_SHARD}") as file:
            shards = [write_shard(file, kept)]
        state, info = map(read_description, source.described_by[-2:])
        state |= {"_data_files": [{"filename": ONLY_SHARD}], "_split": None}
        info.pop("splits", None)
        _update_state(state, shards, None)
        _update_info(info, {name: shards}, None)
        contents += [state, info]
    for path, content in zip(descriptions_of_parts(folder, list(parts)), contents, strict=True):
        with staging.open(path) as output:
            output.write(json.dumps(content, indent=2).encode())


def _update_state(
    state: dict[str, Any], shards: Sequence[WrittenShard], added: pa.Schema | None
) -> None:
    # The library finds cached results by the fingerprint, so that must change with the rows.
    parts = [str(state.get("_fingerprint")).encode(), *(shard.digest for shard in shards)]
    state["_fingerprint"] = hashlib.sha256(b"".join(parts)).hexdigest()[:16]
    if added and state.get("_format_columns"):  # a row shows only these
        state["_format_columns"] += added.names


def _update_info(
    info: dict[str, Any], splits: Mapping[Any, Sequence[WrittenShard]], added: pa.Schema | None
) -> None:
    if added and info.get("features"):
        types = {field.name: str(field.type) for field in added}
        new = {
            name: {"dtype": _VALUE_NAMES.get(it, it), "_type": "Value"}
            for name, it in types.items()
        }
        # Without features here, the library takes them from the shards, and infers the new ones.
        are_values = all(map(_VALUE_TYPE.fullmatch, types.values()))
        info["features"] = info["features"] | new if are_values else None
    if isinstance(info.get("splits"), dict):
        info["splits"] = {
            name: {key: value for key, value in facts.items() if "shard_lengths" not in key}
            | {"num_examples": sum(it.rows for it in splits[name])}
            | {"num_bytes": sum(it.size for it in splits[name])}
            for name, facts in info["splits"].items()
            if name in splits
        }
    size = sum(shard.size for shards in splits.values() for shard in shards)
    sizes = {"dataset_size": size, "size_in_bytes": size + (info.get("download_size") or 0)}
    info |= {key: value for key, value in sizes.items() if info.get(key) is not None}
