"""Writing to fsspec's stores, where a bucket may be mistyped and each right is given apart."""

import re
import secrets
from collections.abc import Sequence
from typing import Any

from docsim.core.monitor import warn
from docsim.errors import DataError
from docsim.io.storage.files import cause_of, file_system, without_secrets

# These have no folders, and asking for one would create its bucket.
_BUCKET_PROTOCOLS = {"s3", "gs", "gcs", "az", "abfs", "adl", "oss", "cos", "tos", "oci", "lakefs"}
_MAX_NAMED = 5


def partial_name(name: str) -> str:
    plain = re.sub(r"[*?\[]", "_", name[:50])  # fsspec would move it as a glob
    return f".{plain}.{secrets.token_hex(4)}.partial"


def make_parent(system: Any, path: str) -> None:
    protocols = [system.protocol] if isinstance(system.protocol, str) else system.protocol
    if _BUCKET_PROTOCOLS.isdisjoint(protocols):
        system.makedirs(path.rpartition("/")[0], exist_ok=True)


def require_writable_store(url: str, *, is_folder: bool) -> None:
    """Try all that a run will do there, on an empty file: write, delete and rename."""
    name = without_secrets(url)
    system, path = file_system(url)
    folder = path.rstrip("/") if is_folder else path.rpartition("/")[0]
    first, second = (f"{folder}/{partial_name('docsim')}" for _ in range(2))
    made: list[str] = []
    remedy = "Check the name of its bucket or folder, and your right to write there."
    try:
        make_parent(system, first)
        system.pipe_file(first, b"")
        made = [first]
        remedy = (
            "Outputs are written under a hidden name and then renamed, which takes the rights to "
            "read and delete as well."
        )
        system.rm_file(first)
        system.pipe_file(first, b"")
        made = [first, second]
        system.mv(first, second)
    except Exception as error:  # each storage library has its own
        raise DataError(f"{name}: cannot be written: {cause_of(error)}. {remedy}") from None
    finally:
        remove_leftovers([(system, path) for path in made])


def remove_leftovers(files: Sequence[tuple[Any, str]]) -> None:
    """Delete hidden files, each with its store, and name those that stay."""
    left = []
    for system, path in files:
        try:
            system.rm_file(path)
        except Exception as error:
            if not isinstance(error, FileNotFoundError) and _may_exist(system, path):
                left.append(system.unstrip_protocol(path))
    if left:
        more = f" and {len(left) - _MAX_NAMED:,} more like them" * (len(left) > _MAX_NAMED)
        warn(f"Could not delete {', '.join(left[:_MAX_NAMED])}{more}. No run needs such a file.")


def _may_exist(system: Any, path: str) -> bool:
    try:
        system.info(path)
    except Exception as error:
        return not isinstance(error, FileNotFoundError)
    return True
