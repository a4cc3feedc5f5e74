"""Reading the first input while the command line still imports NumPy, Arrow and the rest."""

import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from docsim.io.formats.table import split_suffixes
from docsim.io.storage.compression import Chunk
from docsim.io.storage.files import AHEAD, BLOCK_SIZE, File


@contextmanager
def head_start(names: Sequence[str]) -> Iterator[dict[str, "EarlyFile"]]:
    """Start on the first of some inputs, if it is a local file. Its faults are left to its reader.

    The system fetches a plain file into its cache. A compressed one is yielded under its name.
    """
    started = {}
    with suppress(OSError, ValueError, AttributeError):  # not all systems take advice
        for name in (name for name in names[:1] if Path(name).is_file()):
            if split_suffixes(name)[1]:
                started[name] = EarlyFile(name)
            else:
                with Path(name).open("rb", buffering=0) as file:
                    os.posix_fadvise(file.fileno(), 0, AHEAD, os.POSIX_FADV_WILLNEED)
    try:
        yield dict(started)
    finally:
        for early in started.values():
            early.stop_ahead()


class EarlyFile(File):
    """A file that is decompressed from the moment that it is named, for a pass that may follow."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._first_identity = self.identity()
        self.read_ahead(AHEAD)

    def is_unchanged(self) -> bool:
        return self.identity() == self._first_identity

    def chunks(
        self, size: int = BLOCK_SIZE, part: tuple[int, int] | None = None
    ) -> Generator[Chunk, None, None]:
        """Yield the content. A reader that peeks too far gets a stream of its own."""
        done, is_peeking = 0, self._ahead and not self._is_next_reading_last
        with closing(super().chunks(size, part)) as chunks:
            for chunk in chunks:
                yield chunk
                if is_peeking and (done := done + len(chunk[0])) > AHEAD:
                    break
            else:
                return
        self.stop_ahead()
        for data, stored in super().chunks(size, part):
            if done < len(data):
                yield data[done:], stored
            done = max(0, done - len(data))
