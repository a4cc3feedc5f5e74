"""Writing the files of an index durably, and growing an array's file at its end."""

import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from docsim.core.arrays import Array
from docsim.index.snapshot import checksum

Entry = dict[str, Any]
"""What a manifest says of an array."""


def write_array(path: Path, array: Array) -> Entry:
    array = _little_endian(array)
    entry: Entry = {"dtype": array.dtype.str, "shape": list(array.shape)}
    with durable(path) as file:
        file.write(_header(entry))
        file.write(_bytes_of(array))
        size = file.tell()
    return entry | {"bytes": size, "crc32": checksum(array)}


def can_extend(path: Path, entry: Entry) -> bool:
    """Whether a file is whole and writable, and no link shares it with a copy of the index."""
    try:
        with path.open("r+b") as file:
            status = os.fstat(file.fileno())
    except OSError:
        return False
    return status.st_nlink <= 1 and path.resolve() == path and status.st_size >= entry["bytes"]


def extend(path: Path, entry: Entry, rows: Array) -> Entry:
    """Write rows after those of `entry`. No reader looks there until a manifest tells it to."""
    data = _bytes_of(_little_endian(rows))
    with durable(path, "r+b") as file:
        file.seek(entry["bytes"])
        file.write(data)
    return entry | {
        "shape": [entry["shape"][0] + len(rows), *entry["shape"][1:]],
        "bytes": entry["bytes"] + len(data),
        # The checksum runs on from the recorded one, so damage to earlier rows still shows.
        "crc32": f"{zlib.crc32(data, int(entry['crc32'], 16)):08x}",
    }


def trim(path: Path, entry: Entry) -> None:
    """Make a file that has been extended the plain .npy file of `entry`, for other programs."""
    header = _header(entry)
    data_size = np.dtype(entry["dtype"]).itemsize * int(np.prod(entry["shape"]))
    with suppress(OSError), path.open("r+b") as file:  # Windows cannot shorten a mapped file
        if len(header) + data_size == entry["bytes"]:  # NumPy pads a header for just this
            file.write(header)
            file.flush()
        if os.fstat(file.fileno()).st_size > entry["bytes"]:
            os.truncate(path, entry["bytes"])


@contextmanager
def durable(path: Path, mode: str = "xb") -> Iterator[IO[bytes]]:
    with path.open(mode) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _header(entry: Entry) -> bytes:
    header = io.BytesIO()
    fields = {"descr": entry["dtype"], "fortran_order": False, "shape": tuple(entry["shape"])}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def _little_endian(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def _bytes_of(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
