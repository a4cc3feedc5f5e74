"""Tables whose log says which of their files count: Delta Lake, Spark's streams, Iceberg and Hudi.

Such a folder also holds files that were replaced or never committed, whose rows would pass for
duplicates. The first two logs are replayed, and the other two are refused.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from docsim.core.monitor import warn
from docsim.core.spill import WorkFileError
from docsim.errors import DataError
from docsim.io.storage.files import File, some_names

_LOGS = {  # Delta Lake comes first, since it can also write the metadata of the last two
    "a Delta Lake table": r"_delta_log/\d{20}\.[^/]*(json|parquet)",
    "a Spark stream": r"_spark_metadata/\d+(\.compact)?",
    "an Iceberg table": r"metadata/(v\d+|\d+-[\da-f-]+)(\.gz)?\.metadata\.json(\.gz)?",
    "a Hudi table": r"\.hoodie/hoodie\.properties",
}
_CHECKPOINT = re.compile(r"\.checkpoint(?:\.\d+\.(\d+))?\.parquet$")
# These leave the files' rows as they are, or are checked where they take effect.
_DELTA_FEATURES = re.compile(
    "columnMapping|deletionVectors|timestampNtz|vacuumProtocolCheck|v2Checkpoint|variantType"
)


class _UnreadableError(Exception):
    """The reason why a table's current files cannot be read as they are."""


def current_files(folder: str, tables: list[File], found: Sequence[File]) -> list[File]:
    """Return a folder's `tables` without those that a log among its `found` files rules out."""
    logs: dict[str, tuple[str, list[File]]] = {}
    for kind, pattern in _LOGS.items():
        is_log = re.compile(f"(|.*/){pattern}").fullmatch
        for file in found:
            if (match := is_log(file.relative)) and logs.setdefault(match[1], (kind, []))[
                0
            ] == kind:
                logs[match[1]][1].append(file)
    for root, (kind, log) in logs.items():
        name = f"{folder.rstrip('/')}/{root}".rstrip("/")
        inside = {it.relative[len(root) :]: it for it in tables if it.relative.startswith(root)}
        try:
            current = _current_paths(kind, log, list(inside))
        except _UnreadableError as cause:
            raise DataError(
                f"{name} is {kind} that cannot be read here: {cause}. Export its rows as Parquet "
                "with the tool that wrote it, or load it and pass the table in Python."
            ) from None
        if old := {file for path, file in inside.items() if path not in current}:
            names = some_names(sorted(file.relative for file in old), "file")
            warn(f"{name} is {kind}: leaving out {names} that its log does not list as current.")
            tables = [file for file in tables if file not in old]
    if not tables:
        raise DataError(f"{folder}: its log lists no current files, so the table is empty.")
    return tables


def _current_paths(kind: str, log: Sequence[File], present: Sequence[str]) -> set[str]:
    try:
        if "Delta" in kind:
            current = _delta_paths(log)
        elif "Spark" in kind:  # its paths are absolute, and its names are unique
            lines = (line for file in log for line in _lines(file)[1:])
            names = {json.loads(line)["path"].rpartition("/")[2] for line in lines}
            return {path for path in present if path.rpartition("/")[2] in names}
        else:
            raise _UnreadableError("only its metadata tells current rows from deleted ones")
    except WorkFileError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OSError, pa.ArrowException):
        raise _UnreadableError("its log is damaged") from None
    if missing := sorted(current.difference(present)):
        raise _UnreadableError(f"the folder lacks {some_names(missing, 'file')} that its log lists")
    return current


def _delta_paths(log: Sequence[File]) -> set[str]:
    """Replay a Delta log, and return the paths of the latest version's files."""
    added: dict[str, dict[str, Any]] = {}
    latest: dict[str, Any] = {"metaData": {}, "protocol": {}}
    for actions in _delta_versions(log):
        # One version may remove a file and add it again, in either order.
        for action in actions:
            if action.get("sidecar"):
                raise _UnreadableError("its checkpoint has sidecar files")
            if removed := action.get("remove"):
                added.pop(unquote(removed["path"]), None)
            latest |= {key: action[key] for key in latest if action.get(key)}
        added |= {unquote(it["add"]["path"]): it["add"] for it in actions if it.get("add")}
    settings = dict(latest["metaData"].get("configuration") or {})
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise _UnreadableError("it uses column mapping")
    for feature in latest["protocol"].get("readerFeatures") or ():
        if not _DELTA_FEATURES.fullmatch(feature):
            raise _UnreadableError(f"it uses the feature {feature}")
    for path, entry in added.items():
        if entry.get("deletionVector"):
            raise _UnreadableError("it uses deletion vectors")
        if entry.get("partitionValues") and "=" not in path:
            raise _UnreadableError("its partitions are not in the names of its folders")
    return set(added)


def _delta_versions(log: Sequence[File]) -> Iterator[list[dict[str, Any]]]:
    """Yield the actions of the last whole checkpoint, if any, and of each later commit."""
    import pyarrow.parquet

    commits: dict[int, File] = {}
    checkpoints: dict[tuple[int, int], list[File]] = {}
    for file in log:
        name = file.relative.rpartition("/")[2]
        if name[20:] == ".json":
            commits[int(name[:20])] = file
        elif match := _CHECKPOINT.search(name):
            checkpoints.setdefault((int(name[:20]), int(match[1] or 1)), []).append(file)
    start = max((key for key, it in checkpoints.items() if len(it) == key[1]), default=(-1, 0))
    actions = []
    for file in checkpoints.get(start, ()):
        with file.seekable() as stored:
            actions += pyarrow.parquet.ParquetFile(stored).read().to_pylist()
    yield actions
    for version in range(start[0] + 1, max(commits, default=0) + 1):
        if version not in commits:
            raise _UnreadableError(f"its log lacks version {version}")
        yield list(map(json.loads, _lines(commits[version])))


def _lines(file: File) -> list[bytes]:
    with file.open() as stored:
        return list(filter(bytes.strip, stored))
